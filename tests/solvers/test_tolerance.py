"""With no dt, the steps are chosen to meet a tolerance."""

import pytest
import torch
from tolerance import CASES, in_units, measure
from truth import gen, normal

import divker_torch as dk
from divker_torch.solvers.accuracy import choice

WELL = dk.SDE(lambda t, x: 3 * (x - x**3), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("double well", 0.01), ("relaxation", 0.001), ("a dose", 0.01), ("a quench", 0.01), ("oscillator", 0.01)],
)
def test_the_true_error_is_near_the_tolerance_at_every_time(name, tolerance):
    steps, error, resolution, _ = measure(name, round(4000 / tolerance), tolerance=tolerance)
    assert steps.error <= tolerance
    assert tolerance / 10 < error < 1.5 * tolerance
    assert resolution < tolerance / 2


@pytest.mark.slow
def test_the_tolerance_allows_for_the_error_at_a_kink():
    """Trial paths alone see a third of it here."""
    steps, error, resolution, _ = measure("saturating pull", 2_000_000, tolerance=0.002)
    assert steps.error <= 0.002
    assert error < 0.002 + resolution < 0.003


@pytest.mark.parametrize("name", ["stiff well", "a quench"])
def test_the_steps_are_the_same_in_any_units(name):
    case, grids = CASES[name], []
    for length, second in ((1.0, 1.0), (3e-5, 7e4), (2e5, 1e-6)):
        estimator = dk.ScoreEstimator(in_units(case, torch.tensor([length], dtype=torch.float64), second), 1 / second)
        estimator(case.start(50)[0].double() * length, [t * second for t in case.times])
        grids.append(estimator.steps.times / second)
    torch.testing.assert_close(grids[1:], [grids[0]] * 2, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "drift", [lambda t, x: -x + 50 * ((t > 0.313) & (t < 0.317)), lambda t, x: -x + (50 if 0.313 < t < 0.317 else 0)]
)
def test_steps_end_at_the_edges_of_a_pulse(drift):
    estimator = dk.ScoreEstimator(dk.SDE(drift, 0.1), 3.0)
    estimator(torch.zeros(9, 1), 1.0)
    assert (estimator.steps.times - torch.tensor([[0.313], [0.317]])).abs().amin(1).max() < 1e-6
    assert len(estimator.steps.times) < 40


def test_the_choice_is_kept_until_something_changes(monkeypatch):
    made, choose = [], choice.StepController.choose
    monkeypatch.setattr(choice.StepController, "choose", lambda *args: made.append(1) or choose(*args))
    wall = torch.tensor(1.0)  # it acts only far from the start
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x: 2 - wall * (x - 1).relu(), 0.3), 3.0, compile=False)

    def choices(seed=1, t=1.0):
        estimator(normal(400, 1, seed=seed) / 10, t)
        return len(made)

    assert [choices(), choices(), choices(seed=2), choices(t=1.5)] == [1, 1, 1, 2]
    before = len(estimator.steps.times)
    wall.fill_(30)
    assert (choices(t=1.5), len(estimator.steps.times) > 2 * before) == (3, True)
    estimator.tolerance = 0.02
    assert choices(t=1.5) == 4


def test_a_tolerance_that_needs_too_many_steps_is_refused(monkeypatch):
    monkeypatch.setattr(choice, "MOST_STEPS", 60)
    estimator = dk.ScoreEstimator(WELL, 10.0, tolerance=0.001)
    with pytest.raises(dk.SimulationError, match=r"tolerance of 0.10% within 60 steps.*leave about \d"):
        estimator(torch.zeros(50, 1), 1.0)


def test_a_far_start_among_many_gets_stable_steps():
    x0 = normal(20_000, 1).index_fill(0, torch.tensor(777), 40.0)
    x, _ = dk.ScoreEstimator(dk.examples.double_well(), 10.0)(x0, 0.2, generator=gen())
    assert 0.5 < x[777] < 3


def test_a_given_gain_gets_stable_steps():
    estimator = dk.ScoreEstimator(dk.SDE(lambda t, x: -x, 1.0), dk.alpha.Gain([[60.0]]))
    x0 = normal(500, 1)
    assert estimator(x0, 1.0, -x0, gen()).nu.square().mean() < 60


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (dk.SDE(lambda t, x: 5 * x * x, 0.1), "blew up"),
        (dk.SDE(lambda t, x: -3 + 0 * x, lambda t, x: x.sqrt(), "diagonal"), "domain="),
    ],
)
def test_a_system_that_fails_says_why(sde, message):
    with pytest.raises(dk.SimulationError, match=message):
        dk.ScoreEstimator(sde)(torch.ones(50, 1), 1.0)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ({"dt": 0.1}, {}),
        ({"scheme": "exact"}, {}),
        ({"solver": "torchsde"}, {}),
        ({}, {"grid": [0.5, 1]}),
        ({"tolerance": 0}, {}),
    ],
)
def test_a_tolerance_is_never_ignored(options, arguments):
    with pytest.raises(dk.DivkerError, match="Expected a tolerance"):
        dk.ScoreEstimator(WELL, **{"tolerance": 0.01} | options)(torch.ones(5, 1), 1.0, **arguments)


def test_the_verdict_passes_chosen_steps_and_blames_long_ones():
    x0 = normal(8000, 1) / 2
    assert dk.check(dk.ScoreEstimator(WELL), x0, 1.0, -4 * x0, gen(), verbose=False).ok
    loose = dk.check(dk.ScoreEstimator(WELL, dt=0.06, scheme="split"), x0, 1.0, -4 * x0, gen(), verbose=False)
    assert 0.005 < loose.dt < 0.04  # 3% takes about 0.02, and the advice is rounded down
