"""Training under an SDE of the user's own, with no option but `process=sde`."""

import math

import lightning
import pytest
import torch
from paper_sdes import DATA_OF, SDES, density
from running import QUICK, last, train
from truth import assert_mean, gen, normal

import divker_torch as dk
from divker_torch.data.sets import digits
from divker_torch.diffusion.prior_check import ks_distance

pytestmark = pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
Custom = dk.processes.Custom
SMALL = {"paths": 64, "batch_size": 32, "reuse": 4, "detail": False}
TINY = SMALL | {"steps": 8, "progress": False}
ROWS = normal(400, 2) * torch.tensor([0.5, 2.0]) + 1


def random_sde(seed):
    """A steep or bounded drift that also rotates, at any time scale, under noise of any structure and rank."""
    g = gen(seed)
    steep, bounded, growth, pace = torch.rand(4, generator=g).tolist()
    A, rate = torch.randn(2, 2, generator=g), 10 ** (6 * pace - 3)
    B = torch.randn(2, 1 + seed // 3 % 2, generator=g)

    def size(x):
        return (rate * (1 + growth * x * x)).sqrt()

    noises = {
        "isotropic": lambda t, x: size(x).mean(1),
        "diagonal": lambda t, x: size(x),
        "general": lambda t, x: size(x)[..., None] * B,
    }
    noise = list(noises)[seed % 3]

    def drift(t, x):
        return rate * (x @ A - steep * x**3 - 3 * bounded * x.tanh())

    return dk.SDE(drift, noises[noise], noise, stratonovich=seed % 4 == 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_an_untrained_model_samples_finite_values_and_has_a_normalised_density(seed):
    model = dk.DiffusionModule(normal(400, 2), Custom(random_sde(seed), steps=32), **SMALL).model
    assert model.sample(500, gen()).isfinite().all()
    # By importance sampling from a wider law, so that the tolerance is in standard errors.
    wide = torch.distributions.Normal(0.0, 1.6)
    x = 1.6 * normal(1500, 2)
    log_prob = model.log_prob(torch.cat([x, torch.tensor([[30.0, -30.0]])]), steps=16)
    assert log_prob.isfinite().all()
    assert_mean((log_prob[:-1] - wide.log_prob(x).sum(1)).exp(), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Ornstein-Uhlenbeck", "Song's sub-VP", "Song's VE", "underdamped Langevin"])
def test_for_a_linear_sde_and_normal_data_the_first_guess_is_the_truth(name):
    x = normal(4000, 2)
    model = dk.DiffusionModule(x, SDES[name](2), scaling="none", **SMALL).model
    points = torch.tensor([[0.0, 0.0], [1.0, -1.0], [-0.5, 1.0], [4.0, 0.0]])
    truth = torch.distributions.Normal(0.0, 1.0).log_prob(points).sum(1)
    torch.testing.assert_close(model.log_prob(points, steps=32), truth, atol=0.1, rtol=0.1)
    torch.testing.assert_close(model.score(0.0, 2 * points), -2 * points, atol=0.5, rtol=0.15)
    assert "Song" not in name or model.process.T <= 1


def test_the_times_follow_the_sdes_own_pace():
    def times(rate):
        sde = dk.SDE(lambda t, x: -rate * x, math.sqrt(2 * rate))
        return dk.DiffusionModule(ROWS, Custom(sde, steps=32), **SMALL).model.process.times()

    torch.testing.assert_close(1024 * times(1024), times(1), rtol=1e-3, atol=0)


@pytest.mark.slow
def test_noise_that_conserves_a_norm_gives_targets_of_unit_size():
    model = dk.DiffusionModule(ROWS, Custom(SDES["rotating noise"](2), T=1.0), detail=False).model
    assert model.curves["variance"].max() < 2


@pytest.mark.slow
def test_a_steep_drift_that_couples_many_pixels_gives_targets_of_unit_size():
    process = Custom(dk.examples.reaction_diffusion(), steps=64)
    assert dk.DiffusionModule(digits(), process, paths=2048).model.curves["variance"].max() < 1.5


def schedule(top):
    return dk.SDE(lambda t, x: -(0.1 + top * t) * x / 2, lambda t, x: (0.1 + top * t).sqrt())


def on_a_circle(pull):
    return dk.SDE(lambda t, x: pull * x.sin(), 1.0, domain=dk.domains.Periodic())


def positive(level):
    return dk.SDE(lambda t, x: level - x, lambda t, x: x.sqrt(), "diagonal", domain=(0, None))


@pytest.mark.slow
@pytest.mark.parametrize("make", [schedule, on_a_circle, positive])
def test_a_saved_model_keeps_its_times_and_refuses_another_sde(make, tmp_path):
    model = dk.fit(ROWS.abs(), Custom(make(2.0), T=0.7, steps=24), alpha=2.0, **TINY)
    model.save(path := tmp_path / "m.ckpt")
    loaded = dk.load(path, process=make(2.0))
    assert loaded.process.T == 0.7
    assert torch.equal(loaded.sample(20, gen()), model.sample(20, gen()))
    assert torch.equal(loaded.log_prob(ROWS[:3].abs(), steps=8), model.log_prob(ROWS[:3].abs(), steps=8))
    with pytest.raises(dk.DivkerError, match="another SDE"):
        dk.load(path, process=make(2.02))


def test_a_model_with_a_given_prior_is_not_opened_with_another(tmp_path):
    def process(spread):
        return Custom(schedule(19.9), torch.distributions.Normal(0.0, spread), T=1.0, steps=24)

    (model := dk.fit(ROWS, process(1.0), **TINY)).save(path := tmp_path / "m.ckpt")
    assert torch.equal(dk.load(path, process=process(1.0)).sample(9, gen()), model.sample(9, gen()))
    for other in (process(2.0), schedule(19.9)):
        with pytest.raises(dk.DivkerError):
            dk.load(path, process=other)


def test_a_run_does_not_resume_under_another_sde(tmp_path):
    def run(top, steps, resumed=None):
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(max_steps=steps, accelerator="cpu", **options)
        trainer.fit(dk.DiffusionModule(ROWS, Custom(schedule(top), steps=16), **SMALL), ckpt_path=resumed)
        return trainer

    run(2.0, 2).save_checkpoint(path := tmp_path / "run.ckpt", weights_only=False)
    assert run(2.0, 4, path).global_step == 4
    with pytest.raises(dk.DivkerError, match="other coefficients"):
        run(3.0, 4, path)


@pytest.mark.slow
def test_from_the_command_line_a_resumed_run_ends_on_the_same_weights(tmp_path):
    own = [*QUICK, "process=custom", "process.sde._target_=divker_torch.examples.cubic", "target.compile=false"]
    train(tmp_path / "whole", *own)
    train(tmp_path / "half", *own, "trainer.max_steps=6")
    train(tmp_path / "rest", *own, f"ckpt_path={last(tmp_path / 'half')}")
    whole, rest = (dk.load(last(tmp_path / name)).state_dict() for name in ("whole", "rest"))
    torch.testing.assert_close(whole, rest, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(1, 4, 4), (2, 6)])
def test_the_sde_sees_states_in_the_shape_of_the_data(shape, tmp_path):
    def drift(t, u):
        assert u.shape[1:] == shape
        return u.roll(1, -1) - 2 * u - u**3

    x, sde = normal(60, *shape), dk.SDE(drift, lambda t, u: 1 + 0.1 * u.sin(), "diagonal")
    dk.fit(x, Custom(sde, steps=16), alpha=3.0, **TINY).save(tmp_path / "m.ckpt")
    model = dk.load(tmp_path / "m.ckpt", process=sde)
    assert model.sample(3, gen()).shape == (3, *shape)
    assert model.log_prob(x[:2], gen(), traces="probe").isfinite().all()


def test_the_sde_sees_a_skewed_column_unwarped_and_with_no_scaling_in_its_own_units():
    x, sde = torch.cat([normal(700, 1), 0.5 * normal(300, 1) + 4]), Custom(schedule(2.0), steps=16)
    scaled, own = (dk.DiffusionModule(x, sde, scaling=scaling, **SMALL).model for scaling in (None, "none"))
    torch.testing.assert_close(scaled.states(x, gen()), (x - x.mean()) / x.std(), atol=1e-4, rtol=0)
    torch.testing.assert_close(own.states(x, gen()), x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "alpha", "cause"),
    [
        (Custom(dk.SDE(lambda t, x: x**3, 1.0), T=2.0), "auto", "blows up|too stiff"),
        (Custom(dk.SDE(lambda t, x: -1e5 * x, 400.0), T=10.0), "auto", "too stiff"),
        (Custom(dk.SDE(lambda t, x: -5 * x, 1.0), T=4.0), 0.0, "ν has exploded"),
    ],
)
def test_a_hopeless_training_is_refused_before_its_first_step(process, alpha, cause):
    with pytest.raises(dk.DivkerError, match=cause):
        dk.DiffusionModule(ROWS, process, alpha=alpha, **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Ni's cubic", "van der Pol", "Song's VE", "rotating noise", "Wright-Fisher"])
def test_a_brief_training_learns_a_known_density_and_its_tails(name):
    truth, beyond = density(2, DATA_OF.get(name, "plain"))
    x, new = truth.sample((10_000,)), truth.sample((600,))
    model = dk.fit(x, SDES[name](2), steps=1000, progress=False)
    gaps = truth.log_prob(new) - model.log_prob(new)
    assert abs(gaps.mean()) < 0.05 + 4 * gaps.std() / len(gaps) ** 0.5
    assert ((model.log_prob(beyond) - truth.log_prob(beyond)).abs() < 5).all()
    assert ks_distance(model.sample(4000, gen()), x).max() < 0.05


@pytest.mark.slow
def test_every_sampler_imputation_and_labels_work_under_a_steep_drift():
    labels = torch.arange(4000) % 2
    x = normal(4000, 2) @ torch.tensor([[1.0, 0.8], [0, 0.6]]) + 2 * labels[:, None]
    model = dk.fit(x, SDES["Ni's cubic"](2), labels=labels, steps=600, progress=False)
    samplers = dk.samplers.Midpoint(noise=1), dk.samplers.ReverseSDE(), dk.samplers.PredictorCorrector(128)
    for sampler in (None, dk.samplers.ProbabilityFlow(), *samplers):
        assert ks_distance(model.sample(2000, gen(), label=1, sampler=sampler), x[1::2]).max() < 0.08
    filled = model.impute(torch.tensor([1.0, math.nan]).repeat(300, 1), gen(), label=0)[:, 1]
    assert_mean(filled, 0.8)
