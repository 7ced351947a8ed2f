"""Training under an SDE with a short dose, or with a kink in its noise."""

import pytest
import torch
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.systems.inspection import inspect


def test_a_short_dose_is_in_the_flow_and_not_in_the_targets():
    x = normal(4000, 2)
    module = dk.DiffusionModule(x, dk.SDE(lambda t, x: -x + 3000 * ((t > 0.2) & (t < 0.201)), 1.0))
    process = module.model.process
    assert_mean(module.model.sample(500, gen()))
    for t, (y, nu) in zip(process.times().float(), module.target.pairs(process, x[:200], gen()), strict=True):
        assert process.preconditioner(process.flat(x), t, y).output(nu).square().mean() < 10


@pytest.mark.slow
def test_a_kink_in_the_noise_is_rounded_once_and_saved(tmp_path):
    x, sde = normal(2000, 2), dk.SDE(lambda t, x: -x, lambda t, x: 1 + x.abs(), "diagonal")
    model = dk.DiffusionModule(x, sde).model
    assert not inspect(model.process.sde(), torch.zeros(1), x, derivatives=3).suspects
    model.save(tmp_path / "model.ckpt")
    loaded = dk.load(tmp_path / "model.ckpt", process=sde)
    torch.testing.assert_close(loaded.sample(9, gen()), model.sample(9, gen()))


def test_a_switch_is_refused_where_the_times_are_fixed():
    sde = dk.SDE(lambda t, x: 0 * x + (t > 0.01), 1.0, domain=dk.domains.Reflecting(0, 1))
    with pytest.raises(dk.DivkerError, match=r"switches at t = 0\.01"):
        dk.fit(normal(500, 1).sigmoid(), process=sde, steps=1)
