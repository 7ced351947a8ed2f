"""Laws of given SDEs, against closed forms and quadrature. The networks are trained for a sixth of the default."""

import math
import warnings

import numpy as np
import pytest
import torch
from closed_forms import Warped
from other_units import Units
from running import last, train
from scipy import stats
from truth import assert_mean, gen, normal, stein_terms

import divker_torch as dk
from divker_torch.laws.module import LawModule

pytestmark = pytest.mark.xdist_group("law")
GEOMETRIC = dk.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x, "diagonal")


def quick(sde, start, T, dt, steps=2, **options):
    return dk.learn_law(
        sde,
        start,
        T,
        dt,
        steps=steps,
        progress=False,
        **{"scheme": "expanded", "paths": 1024, "batch_size": 256} | options,
    )


def unwarned(*args, **options):
    with warnings.catch_warnings(action="ignore", category=dk.DivkerWarning):
        return quick(*args, **options)


def chain_log_density(f, sigma, x0, end, dt, steps, grid):
    """Of the 1-D Euler chain, by quadrature."""
    h = stats.norm.pdf(grid, x0 + f(x0) * dt, sigma(x0) * dt**0.5)
    kernel = stats.norm.pdf(np.append(grid, end)[:, None], grid + f(grid) * dt, sigma(grid) * dt**0.5) * (
        grid[1] - grid[0]
    )
    for _ in range(steps - 2):
        h = kernel[:-1] @ h
    return math.log(kernel[-1] @ h)


@pytest.fixture(scope="module")
def geometric():
    return quick(GEOMETRIC, torch.ones(2), 1.0, 0.01, steps=600)


@pytest.mark.slow
@pytest.mark.parametrize("t", [0.255, 1.0])
def test_score_and_density_under_multiplicative_noise(geometric, t):
    truth = torch.distributions.LogNormal(-0.025 * t, 0.5 * t**0.5)
    x = truth.sample((3000, 2))
    score = torch.func.grad(lambda x: truth.log_prob(x).sum())(x)
    error = (geometric.score(t, x) - score).square().mean() / score.square().mean()
    assert error < min(0.005, geometric.error_bound + 0.002)
    assert (geometric.log_prob(t, x) - truth.log_prob(x).sum(1)).abs().mean() < 0.05


@pytest.mark.slow
def test_bridges_under_multiplicative_noise(geometric):
    """In its logarithm this is a Brownian bridge."""
    found, grid = geometric.bridge([2.0, 0.6], 1000, gen()), np.linspace(0.02, 8, 2500)
    assert found.paths.shape == (101, 1000, 2)
    assert found.paths[[0, -1], 0].tolist() == [[1, 1], pytest.approx([2, 0.6])]
    assert found.ess > 0.9
    expected = sum(
        chain_log_density(lambda x: 0.1 * x, lambda x: 0.5 * x, 1.0, end, 0.01, 100, grid) for end in (2.0, 0.6)
    )
    assert abs(found.log_density - expected) < 4 * found.log_density_error
    weights, halfway = 1000 * found.log_weights.softmax(0)[:, None], found.paths[50].log() - found.paths[-1].log() / 2
    assert_mean(weights * torch.cat([halfway, halfway**2 - 0.25 / 4], 1))


def test_weights_are_exact_however_poor_the_network():
    sde = dk.SDE(lambda t, x: x - x**3, lambda t, x: 0.8 + 0.2 * x.sin())
    found = unwarned(sde, [-1.0], 1.0, 0.05, steps=25).bridge([0.3], 10_000, gen())
    expected = chain_log_density(
        lambda x: x - x**3, lambda x: 0.8 + 0.2 * np.sin(x), -1.0, 0.3, 0.05, 20, np.linspace(-3, 3, 900)
    )
    assert found.ess < 0.9
    assert abs(found.log_density - expected) < 4 * found.log_density_error < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("noise", [[[0.0], [1]], [[0.0, 0], [0.6, -0.8]], [[1.0, 0, 1], [0, 1, -1]]])
def test_bridges_under_noise_of_any_rank(noise):
    A, noise, end = torch.tensor([[0.0, 1], [-1, -0.5]]), torch.tensor(noise), torch.tensor([0.9, 0.2])
    law = unwarned(dk.SDE(lambda t, x: x @ A.T, noise, "general"), [1.0, 0.0], 1.0, 0.05)
    J, mean, C = torch.eye(2) + 0.05 * A, torch.tensor([1.0, 0]), torch.zeros(2, 2)
    for _ in range(20):
        mean, C = J @ mean, J @ C @ J.T + 0.05 * noise @ noise.T
    found = law.bridge(end, 2000, gen())
    assert found.ess > 0.95
    expected = torch.distributions.MultivariateNormal(mean, C).log_prob(end)
    assert abs(found.log_density - expected) < 4 * found.log_density_error
    if not noise[0].any():  # the position moves by the velocity alone, on the first steps too
        torch.testing.assert_close(found.paths[1:, :, 0], found.paths[:-1, :, 0] + 0.05 * found.paths[:-1, :, 1])


@pytest.mark.slow
def test_bridges_and_densities_in_a_domain():
    law, scale = unwarned(dk.examples.cir(), [0.04], 0.5, 0.005, steps=200), 0.01 * (1 - math.exp(-0.5))
    found = law.bridge([0.02], 500, gen())
    assert found.paths.min() > 0
    assert found.log_density == pytest.approx(
        stats.ncx2.logpdf(0.02, 6, 0.04 * math.exp(-0.5) / scale, scale=scale), abs=0.05
    )
    assert law.log_prob(0.5, [[-0.01]]) == -math.inf


@pytest.mark.slow
def test_an_end_that_the_network_knows_nothing_of_gets_no_confident_number(geometric):
    x = [[1.0, 1.0], [900.0, 1e-3]]
    with pytest.raises(dk.SimulationError, match="can be trusted"):
        geometric.bridge(x[1], 50, gen())
    with pytest.raises(dk.SimulationError, match="1 rows of x, such as row 1"):
        geometric.log_prob(1.0, x)
    assert geometric.log_prob(1.0, x, rare="nan").isnan().tolist() == [False, True]
    assert geometric.log_prob(1.0, x, rare="guess")[1] < -5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "distribution", "a distribution with edges"])
def test_laws_from_many_points(kind):
    starts = {"rows": 2 + normal(20_000, 1), "distribution": torch.distributions.Normal(2.0, 1.0)}
    law = unwarned(
        dk.SDE(lambda t, x: 0 * x, 2.0), starts.get(kind, torch.distributions.Uniform(0.27, 3.73)), 1.0, 0.1, steps=300
    )
    x = torch.tensor([[0.0], [2], [5]])
    torch.testing.assert_close(law.score(1.0, x), (2 - x) / 5, atol=0.05, rtol=0)
    assert law.layout.first == (kind != "distribution")
    with pytest.raises(dk.DivkerError, match="one start point"):
        law.bridge([1.0])


@pytest.mark.slow
def test_separate_modes_get_their_weights():
    start = torch.distributions.MixtureSameFamily(
        torch.distributions.Categorical(torch.tensor([0.9, 0.1])),
        torch.distributions.Normal(torch.tensor([-3.0, 3]), 0.3),
    )
    law = unwarned(dk.SDE(lambda t, x: 0 * x, 0.4), start, 1.0, 0.1, steps=600)
    for mode, weight in ((-3, 0.9), (3, 0.1)):
        x = torch.linspace(mode - 1.5, mode + 1.5, 61)
        assert torch.trapezoid(law.log_prob(1.0, x[:, None], rare="guess").exp(), x) == pytest.approx(weight, rel=0.1)


def test_a_poor_law_and_a_coarse_step_warn():
    with pytest.warns(dk.DivkerWarning) as seen:
        quick(dk.examples.double_well(0.2), [0.0], 5.0, 0.2)
    assert ["error bound" in str(seen[0].message), "Lower dt" in str(seen[1].message)] == [True, True]


@pytest.mark.slow
def test_a_rare_well_is_right_or_refused():
    def f(x):
        return 14 * (x - x**3)

    law, grid = unwarned(dk.SDE(lambda t, x: f(x), 1.0), [1.0], 0.6, 0.005, steps=600), np.linspace(-2, 2, 600)
    for x in np.linspace(-1.3, 1.5, 29):
        try:
            error = abs(float(law.log_prob(0.6, [[x]])) - chain_log_density(f, np.ones_like, 1.0, x, 0.005, 120, grid))
        except dk.SimulationError:
            error = math.nan
        assert math.isnan(error) or error < (0.1 if 0.65 < x < 1.25 else 0.5)
        is_common = 0.45 < x < 1.35  # more than one path in a thousand is rarer than these points
        assert not (is_common and law.log_prob(0.6, [[x]], rare="nan").isnan())


def test_a_gain_that_feeds_its_own_error_is_given_up():
    module = LawModule(GEOMETRIC, [1.0], 0.5, paths=256, batch_size=64)
    steps = module.source.some_steps(32, gen())  # as in a round, since that is judged over all times
    module.round.fill_(1)
    assert module._with_learned_gain(steps, 128, gen()) is not None
    module.gain.teacher.gains.bias.data.fill_(5.0)  # a score that rises, and so a gain of the wrong sign
    assert [module._with_learned_gain(steps, 128, gen()) for _ in range(3)] == [None] * 3
    assert module.setbacks == 2


@pytest.mark.slow
def test_a_gain_that_starts_behind_a_good_fitted_one_is_kept_until_it_is_sharp():
    """The fitted gain leaves 3% here, and the network's first leaves 12%."""
    truth = Warped(2, "exp", True)
    assert dk.learn_law(truth.sde, truth.start, 1.0, progress=False).error_bound < 0.003


@pytest.mark.slow
def test_a_contracting_coordinate_without_noise_gets_a_local_gain():
    drift = lambda t, x: torch.stack([x[:, 1] - x[:, 0] ** 3, -0.1 * x[:, 1]], 1)  # noqa: E731
    module = LawModule(
        dk.SDE(drift, torch.tensor([[0.0], [0.45]]), "general"), [0.5, 0.0], 6.0, 0.04, scheme="expanded"
    )
    steps = torch.tensor([150])
    fitted = module.source.with_gain(dk.alpha.Auto(), steps, 512, gen())
    local = module.source.without_network(steps, 512, gen())
    assert local.target.square().mean() < fitted.target.square().mean() / 2
    u = local.input[:512, :2]
    assert_mean(stein_terms(u, local.target[:512] - u))


def test_training_that_goes_astray_ends_on_its_best_state():
    sde, x = dk.SDE(lambda t, x: -x, 1.0), normal(50, 1) / 2
    law = unwarned(sde, [0.0], 0.5, 0.02, steps=30, lr=1e4, reuse=10)
    torch.testing.assert_close(law.score(0.5, x), -x * 2 / (1 - math.exp(-1)), rtol=0.05, atol=0.05)


def test_a_law_that_failed_refuses_to_answer(tmp_path):
    with pytest.warns(dk.DivkerWarning) as seen:
        law = quick(dk.examples.double_well(0.2), [0.0], 6.0, 0.05)
    assert "Training failed" in str(seen[0].message)
    law.save(tmp_path / "law.ckpt")
    loaded = dk.load(tmp_path / "law.ckpt")
    for call in (lambda: law.score(1.0, [[1.0]]), lambda: loaded.log_prob(1.0, [[1.0]]), lambda: law.bridge([1.0])):
        with pytest.raises(dk.DivkerError, match="training failed"):
            call()
    assert law.sample(5).shape == (5, 1)


@pytest.mark.slow
def test_the_step_error_covers_all_times():
    """The steps deliver two thirds of a dose that has long faded by T."""
    pulse = dk.SDE(lambda t, x: -4 * x + ((t > 0.204) & (t < 0.234)) / 0.03, 0.1)
    with pytest.warns(dk.DivkerWarning, match="Lower dt"):
        assert quick(pulse, [0.0], 3.0, 0.02).step_error > 1
    # Without it the worst is the first step, whose variance is too large by the rate times dt.
    assert unwarned(dk.SDE(lambda t, x: -x, 0.1), [0.0], 3.0, 0.02).step_error == pytest.approx(0.02, abs=0.003)


def test_the_first_few_steps_of_degenerate_noise_are_refused_when_they_are_asked_for():
    law = unwarned(dk.examples.underdamped(), [1.0, 0.0], 1.0, 0.01)
    assert law.step_error < 0.07
    with pytest.raises(dk.DivkerError, match="steps are accurate"):
        law.score(0.03, [[1.0, 0.0]])
    assert law.score(law.earliest, [[1.0, 0.0]]).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), [("heston", torch.float64), ("van_der_pol", torch.float32)], ids=str)
def test_units_do_not_matter(name, dtype):
    def answers(units):
        start, sde = torch.tensor([0.3, 0.04]).double() * units.x, units.sde(getattr(dk.examples, name)())
        law = unwarned(sde, start.to(dtype), 0.4 * units.t, 0.02 * units.t, steps=20, reuse=10, paths=256)
        x, shift = law.sample(20, gen()), units.x.log().sum()
        with warnings.catch_warnings(action="ignore", category=dk.DivkerWarning):
            found, log_prob = law.bridge(x[0], 200, gen()), law.log_prob(law.T, x)
        figures = [law.error_bound, law.step_error, float(found.ess), float(found.log_density + shift)]
        return x / units.x, law.score(law.T, x) * x.std(0), (log_prob + shift).double(), torch.tensor(figures)

    usual = Units(torch.ones(2).double(), 1.0, torch.ones(1))
    torch.testing.assert_close(answers(Units.drawn(len(name), 2)), answers(usual), rtol=0.03, atol=0.03)


def test_a_law_whose_steps_float32_would_lose_is_learned_in_float64():
    law = unwarned(dk.SDE(lambda t, x: 1 + 0 * x, 1.0), [1e8], 1.0, 0.1)
    assert law.sample(4000, gen()).dtype == torch.float64
    assert float(law.log_prob(1.0, [[1e8 + 1]])) == pytest.approx(-math.log(2 * math.pi) / 2, abs=0.05)


@pytest.mark.slow
def test_it_round_trips_and_refuses_another_sde(geometric, tmp_path):
    geometric.save(tmp_path / "law.ckpt")
    loaded, x = dk.load(tmp_path / "law.ckpt", sde=GEOMETRIC), normal(5, 2).exp()
    assert torch.equal(loaded.score(torch.linspace(0.1, 1, 5), x), geometric.score(torch.linspace(0.1, 1, 5), x))
    assert loaded.error_bound == geometric.error_bound
    with pytest.raises(dk.DivkerError, match="sde="):
        dk.load(tmp_path / "law.ckpt")
    with pytest.raises(dk.DivkerError, match="another SDE"):
        dk.load(tmp_path / "law.ckpt", sde=dk.SDE(lambda t, x: 0.2 * x, GEOMETRIC.diffusion, "diagonal"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: law.score(0.0, torch.ones(1, 2)), "from 0.01 to 1"),
        (lambda law: law.log_prob(0.5, torch.ones(3)), r"\(B, 2\)"),
        (lambda law: law.score(0.5, -torch.ones(1, 2)), "noise vanishes"),
        (lambda law: law.bridge([1.0]), r"\(2,\)"),
        (lambda law: law.sample(9, t=5.0), "from 0 to T = 1"),
        (lambda law: law.log_prob(5.0, torch.ones(1, 2)), "from 0.01 to 1"),
        (lambda law: dk.learn_law(GEOMETRIC, torch.ones(3, 2, 2), 1.0), "flattening"),
        (lambda law: dk.learn_law(GEOMETRIC, [1.0], 0.01, 0.01, scheme="expanded"), "smaller dt"),
        (lambda law: dk.learn_law(dk.SDE(lambda t, x: -x, torch.ones(2, 1), "general"), [0, 0], 1.0), "no density"),
    ],
)
def test_bad_calls(geometric, call, message):
    with pytest.raises(dk.DivkerError, match=message):
        call(geometric)


@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
def test_a_setback_is_counted_once_though_its_round_is_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr("divker_torch.commands.training_run.evaluate_law", lambda *_: {})
    monkeypatch.setattr(LawModule, "assess", lambda _: None)
    monkeypatch.setattr("divker_torch.laws.learned_gain.LearnedGain.gain", lambda *_: lambda r: 1000 * r)
    words = ["+experiment=law", "law.T=0.1", "law.dt=0.01", "training.paths=64", "training.reuse=4"]
    train(tmp_path / "part", *words, "trainer.max_steps=5")
    train(tmp_path / "rest", *words, "trainer.max_steps=6", f"ckpt_path={last(tmp_path / 'part')}")
    assert [torch.load(last(tmp_path / run))["state_dict"]["setbacks"] for run in ("part", "rest")] == [1, 1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
@pytest.mark.parametrize("dt", [0.01, None])
def test_the_command_line_gives_the_same_law_and_resumes_to_it(dt, tmp_path, monkeypatch):
    monkeypatch.setattr("divker_torch.commands.training_run.evaluate_law", lambda *_: {})
    words = ["+experiment=law", "law.T=0.1", "training.paths=64", "training.reuse=4", "training.batch_size=32"]
    words += [f"law.dt={dt}"] * (dt is not None)
    train(tmp_path / "part", *words, "trainer.max_steps=10")
    train(tmp_path / "rest", *words, "trainer.max_steps=15", f"ckpt_path={last(tmp_path / 'part')}")
    law, loaded = (
        quick(dk.examples.double_well(), [0.2], 0.1, dt, 15, paths=64, reuse=4, batch_size=32, scheme=None),
        dk.load(last(tmp_path / "rest")),
    )
    torch.testing.assert_close(loaded.state_dict(), law.state_dict(), rtol=0, atol=0)
    assert loaded.error_bound == law.error_bound
