"""Every public method of the model, on every shipped network and process."""

from functools import partial

import pytest
import torch
from truth import gen, normal

import divker_torch as dk

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
P, STEPS = dk.processes, {"steps": 24, "T": 1.0}
PROCESSES = {
    "VP": P.VP(**STEPS),
    "VE": P.VE(**STEPS),
    "Geometric": P.Geometric(**STEPS),
    "Sinh": P.Sinh(**STEPS),
    "StudentT": P.StudentT(**STEPS),
    "Mixture": P.Mixture(2, **STEPS),
    "Langevin": P.Langevin(torch.distributions.StudentT(6.0), **STEPS),
    "Custom": P.Custom(dk.examples.double_well(), **STEPS),
    "Reflected": P.Reflected(2, 4, **STEPS),
    "Torus": P.Torus(2, 4, **STEPS),
    "Underdamped": P.Underdamped(**STEPS),
}
OF_OTHER_DATA = {"Jacobi", "Simplex", "Spherical", "Brownian"}  # test_on_domains.py has the same for these
NETWORKS = {"MLP": partial(dk.networks.MLP, width=8, depth=1), "UNet": partial(dk.networks.UNet, channels=[4, 4])}


def test_none_is_left_out():
    assert {*PROCESSES, *OF_OTHER_DATA, "ForwardProcess"} == set(P.__all__)
    assert set(NETWORKS) == set(dk.networks.__all__)


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("process", PROCESSES)
def test_every_method(process, network, tmp_path):
    data, options = 3 + normal(60, 1, 2, 2).tanh(), {"paths": 16, "batch_size": 8, "reuse": 3, "progress": False}
    model = dk.fit(
        data,
        PROCESSES[process],
        NETWORKS[network],
        5.0,
        [0, 1] * 30,
        steps=3,
        sampler=dk.samplers.ReverseSDE(24),
        **options,
    )
    model.save(tmp_path / "m.ckpt")
    loaded, x = dk.load(tmp_path / "m.ckpt", process=PROCESSES[process] if process == "Langevin" else None), data[:3]
    if process != "Underdamped":
        torch.testing.assert_close(loaded.score(0.1, x, label=1), model.score(0.1, x, label=1))
    for sampler in (dk.samplers.PredictorCorrector(24), dk.samplers.ProbabilityFlow(12), None):
        assert model.to_frame(model.sample(3, gen(), label=0, guidance=1.5, sampler=sampler)).notna().all(axis=None)
    exact = model.log_prob(x, gen(), steps=8)
    torch.testing.assert_close(model.log_prob(x, gen(), traces="probe", steps=8), exact, rtol=0, atol=2.0)
    gaps = x.masked_fill(torch.eye(2).bool(), torch.nan)
    filled = model.impute(gaps, gen(), particles=2)
    assert filled.isfinite().all()
    assert torch.equal(filled[~gaps.isnan()], x[~gaps.isnan()])
