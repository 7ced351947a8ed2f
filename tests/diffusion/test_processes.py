import math
import warnings

import pytest
import torch
from scipy import stats
from truth import assert_mean, coupled, gen, general, normal

import divker_torch as dk
from divker_torch.diffusion.prior_check import PriorCheck

D = torch.distributions
TWO_MODES = torch.cat([0.3 * normal(3000, 2) + 1, 0.3 * normal(1000, 2, seed=2) - 1])
STATIONARY = {
    "vp": dk.processes.VP,
    "student_t": lambda: dk.processes.StudentT(5.0),
    "student_t_diagonal": lambda: dk.processes.StudentT(joint=False),
    "mixture": lambda: dk.processes.Mixture(2),
    "geometric": dk.processes.Geometric,
    "sinh": dk.processes.Sinh,
    "langevin, coupled": lambda: dk.processes.Langevin(D.StudentT(6.0), coupled, "diagonal"),
    "langevin, general": lambda: dk.processes.Langevin(D.Normal(torch.ones(2), 0.7), general, "general"),
}


def fitted(name):
    process = STATIONARY[name]()
    process.fit(TWO_MODES, gen())
    return process


@pytest.mark.parametrize("name", STATIONARY)
def test_the_prior_is_the_equilibrium(name):
    """The probability current, F − ½ ∇·D − ½ D ∇log π, vanishes."""
    process, t = fitted(name), torch.tensor(0.5)
    x = process.sample_prior(torch.empty(5, 2), gen())
    prior_score = torch.func.grad(lambda x: process.prior_log_prob(x).sum())(x)

    def diffusion_matrix(row):
        value = process.diffusion(t, row[None]).squeeze(0)
        return value @ value.T if value.ndim == 2 else torch.diag(value**2 * torch.ones(2))

    for row, drift, s in zip(x, process.drift(t, x), prior_score, strict=True):
        div_D = torch.autograd.functional.jacobian(diffusion_matrix, row).diagonal(dim1=1, dim2=2).sum(1)
        torch.testing.assert_close(drift, (diffusion_matrix(row) @ s + div_D) / 2, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(process.reference_score(100 * t, x), prior_score, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", STATIONARY)
def test_prior_draws_follow_the_prior_density(name):
    """Importance weights towards a narrow normal have mean 1 only if the density is the draws' and is normalised."""
    process = fitted(name)
    x = process.sample_prior(torch.empty(100_000, 2), gen())
    narrow = D.Normal(x.median(0).values, 0.4 * (x - x.median(0).values).abs().median())
    assert_mean((narrow.log_prob(x).sum(1) - process.prior_log_prob(x)).exp(), 1.0)


def test_langevin_towards_an_unnormalised_density():
    process = dk.processes.Langevin(lambda x: -(x**4).sum(1) / 4, steps=400, power=1, T=2.0, burn_in=2)
    assert_mean(process.sample_prior(torch.empty(4000, 1), gen()) ** 4, 1.0)
    with pytest.raises(dk.DivkerError, match="normalising constant"):
        process.prior_log_prob(normal(3, 1))


@pytest.mark.parametrize("process", [dk.processes.VP(steps=600), dk.processes.VE(steps=600)], ids=["vp", "ve"])
def test_linear_processes_have_their_transitions(process):
    shrink, std = process.transition(torch.tensor(process.T))
    standardised = (process.endpoints(torch.full((5000, 1), 20.0), gen()) - 20 * shrink) / std
    assert_mean(torch.cat([standardised, standardised**2 - 1], 1))


@pytest.mark.parametrize("df", [3, 5, 10])
def test_degrees_of_freedom_are_estimated_despite_correlation(df):
    x = torch.tensor(stats.multivariate_t(shape=[[1, 0.9], [0.9, 1]], df=df, seed=0).rvs(20_000)).float()
    process = dk.processes.StudentT()
    process.fit(x / x.std(0), gen())
    assert float(process.df) == pytest.approx(df, rel=0.15)


def test_the_mixture_finds_the_weights():
    assert sorted(fitted("mixture").weights.tolist()) == pytest.approx([0.25, 0.75], abs=0.005)


def test_only_a_prior_that_is_not_reached_is_a_fault():
    assert PriorCheck().fault(dk.processes.VP(), TWO_MODES, None, gen()) is None
    assert PriorCheck().fault(dk.processes.VP(steps=64), normal(1024, 2000), None, gen()) is None
    assert "larger T" in PriorCheck().fault(dk.processes.VP(T=0.3), TWO_MODES, None, gen())
    assert "classes" in PriorCheck().fault(fitted("mixture"), TWO_MODES, (TWO_MODES[:, 0] > 0).long(), gen())


def test_a_T_that_is_a_little_short_is_raised_and_kept(tmp_path):
    walks = normal(300, 1, 1) + 0.05 * normal(300, 1, 100, seed=2)
    with pytest.warns(dk.DivkerWarning, match="T is raised"):
        model = dk.fit(walks, dk.processes.VP(T=2.0, steps=32), steps=1, progress=False)
    assert 10 * math.exp(-model.process.T) < 0.75  # what is left of the data along their widest axis
    model.save(tmp_path / "m.ckpt")
    assert torch.equal(dk.load(tmp_path / "m.ckpt").sample(2, gen()), model.sample(2, gen()))
    fresh = dk.processes.VP(T=2.0, steps=32)
    model.process.load_state_dict(fresh.state_dict())  # as on resuming an earlier run
    assert model.process.T == 2


def test_a_prior_that_is_not_reached_is_refused_before_any_step():
    rows, process = TWO_MODES.sign() + 0.1 * normal(*TWO_MODES.shape), dk.processes.VP(T=0.05)
    with pytest.raises(dk.DivkerError, match="reach the prior"):
        dk.ScoreModel(dk.networks.MLP(rows.shape[1:]), process, rows)
    with pytest.raises(dk.DivkerError, match="reach the prior"):
        dk.fit(rows, process, scaling="standard", detail=False)


@pytest.mark.parametrize(
    ("process", "start", "variance"),
    [
        (dk.processes.VP(steps=32), 1.0, 1.0),
        (dk.processes.VE(steps=128), 1.0, 901.0),
        (dk.processes.StudentT(10.0, steps=32), 1.25**0.5, 1.25),
    ],
    ids=["vp", "ve", "student_t"],
)
def test_training_paths_keep_the_sdes_variance_where_plain_euler_steps_do_not(process, start, variance):
    x0 = start * normal(100_000, 1)
    assert abs(process.endpoints(x0, gen(1)).square().mean() / variance - 1) > 0.04
    process.calibrate(x0, gen(2))
    assert_mean(process.endpoints(x0, gen(1)).square() / variance, 1.0)


@pytest.mark.slow
def test_training_paths_compile():
    process, x0 = dk.processes.StudentT(10.0, steps=16), normal(64, 2)
    process.calibrate(x0, gen(2))
    estimators = (dk.ScoreEstimator(process.chain(), 3.0, compile=mode) for mode in (True, False))
    with warnings.catch_warnings(action="error", category=dk.DivkerWarning):
        compiled, plain = (e(x0, process.times(), generator=gen(), grid=process.times()) for e in estimators)
    torch.testing.assert_close(compiled, plain, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("M", "df"), [(1, 3.0), (8, 5.0)])
def test_student_t_training_paths_keep_the_priors_tails_under_coarse_steps(M, df):
    process = dk.processes.StudentT(df, T=4.0, steps=32, power=1)
    x0 = process.sample_prior(torch.empty(200_000, M), gen())
    process.calibrate(x0, gen(1))
    levels = torch.tensor([0.5, 0.9, 0.99])
    bounds = torch.tensor(stats.f(M, df).ppf(levels))
    assert_mean((process.endpoints(x0, gen(2)).square().mean(1, True) < bounds).double() - levels)


def test_the_first_guess_is_the_score_of_correlated_student_t_data_and_ends_as_the_priors():
    shape = torch.tensor([[1, 0.8, 0.2], [0.8, 1, 0.4], [0.2, 0.4, 1]])
    x = torch.tensor(stats.multivariate_t(shape=shape, df=5, seed=0).rvs(20_000)).float()
    process, pulled = dk.processes.StudentT(), x @ shape.inverse()
    process.fit(x, gen())
    score = -8 * pulled / (5 + (x * pulled).sum(1, True))
    assert (process.reference_score(torch.tensor(0.0), x) - score).square().mean() < 0.002 * score.square().mean()
    prior_score = torch.func.grad(lambda x: process.prior_log_prob(x).sum())(x)
    torch.testing.assert_close(process.reference_score(torch.tensor(50.0), x), prior_score)
