"""Multiplying each coordinate, the time and each column of the context by its own factor changes no answer."""

import warnings

import pytest
import torch
from other_units import Units
from truth import SYSTEMS, assert_mean, coupled, drift, gen, normal

import divker_torch as dk

pytestmark = pytest.mark.filterwarnings("error::divker_torch.DivkerWarning")
F32, F64 = torch.float32, torch.float64
KINKED = dk.SDE(lambda t, x: -x + x.roll(1, 1).relu() - (x + x.flip(1)).abs(), coupled, "diagonal")
# Each with its start; None stands for a standard normal, whose score is given.
CASES = {
    "coupled": (SYSTEMS["coupled"], None),
    "coupled, from a point": (SYSTEMS["coupled"], [0.0, 0.0, 0.0]),
    "general": (SYSTEMS["general"], None),
    "Stratonovich": (dk.SDE(drift, coupled, "diagonal", stratonovich=True), None),
    "kinked": (KINKED, [0.0, 0.0, 0.0]),
    "degenerate": (dk.examples.van_der_pol(), [0.0, 0.0]),
    "in a domain": (dk.examples.heston(), [0.0, 0.02]),
    "from a boundary": (dk.examples.cir(), [0.0]),
    "counts": (dk.examples.sir(), [950.0, 20.0]),
}
ALPHAS = {
    "auto": lambda t: "auto",
    "one rate": lambda t: dk.alpha.Auto(per_coordinate=False),
    "safe": lambda t: dk.alpha.Safe(),
    "constant": lambda t: 6.0 / t,
}


def estimate(name, units, dtype, alpha="auto", rows=1000, **options):
    """`(x, ν)` in the original units."""
    sde, point = CASES[name]
    x0 = normal(rows, 3, dtype=F64) if point is None else torch.tensor(point, dtype=F64).repeat(rows, 1)
    score0 = (-x0 / units.x).to(dtype) if point is None else None
    estimator = dk.ScoreEstimator(
        units.sde(sde), ALPHAS[alpha](units.t), 0.01 * units.t, False, **{"scheme": "expanded"} | options
    )
    x, nu = estimator((x0 * units.x).to(dtype), 0.2 * units.t, score0, gen())
    return x / units.x, nu * units.x


def both_units(name, seed):
    M = len(CASES[name][1] or range(3))
    return Units(torch.ones(M, dtype=F64), 1.0, torch.ones(1)), Units.drawn(seed, M)


def assert_alike(found, expected, tolerance):
    """Path by path, in root mean square, for each column."""
    for ours, theirs in zip(found, expected, strict=True):
        assert ((ours - theirs).square().mean(0).sqrt() < tolerance * theirs.std(0)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-6), (F32, 0.02)], ids=str)
def test_the_estimator(name, seed, dtype, tolerance):
    usual, other = both_units(name, seed + 10 * dtype.itemsize)
    assert_alike(estimate(name, other, dtype), estimate(name, usual, dtype), tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": "one rate"},
        {"alpha": "safe"},
        {"alpha": "constant", "solver": "torchsde"},
        {"rows": 3, "alpha": "constant"},
    ],
    ids=str,
)
def test_its_options(options):
    usual, other = both_units("coupled", 1)
    assert_alike(estimate("coupled", other, F64, **options), estimate("coupled", usual, F64, **options), 1e-6)


def test_the_system_for_stock_torchsde():
    def run(units):
        x0, dt = normal(200, 3, dtype=F64), 0.01 * units.t
        system = dk.CovectorSDE(units.sde(SYSTEMS["coupled"]), 6 / units.t, generator=gen(), dt=dt)
        y, dBs = torch.cat([x0 * units.x, -x0 / units.x], 1), normal(10, 200, 3, seed=5, dtype=F64) * dt**0.5
        for n, dB in enumerate(dBs):
            by_drift, by_noise = system.f_and_g_prod(torch.tensor(n * dt, dtype=F64), y, dB)
            y = y + by_drift * dt + by_noise
        return y[:, :3] / units.x, y[:, 3:] * units.x

    assert_alike(*map(run, both_units("coupled", 2)), 1e-6)


WITH_CONTEXT = dk.SDE(
    lambda t, x, c: c[:, :1] * drift(t, x) + c[:, 1:2], lambda t, x, c: c[:, 2:] * coupled(t, x), "diagonal"
)
CONTEXT = torch.tensor([1.5, 0.0, 0.7], dtype=F64)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-6), (F32, 0.02)], ids=str)
def test_sensitivities(joint, dtype, tolerance):
    def run(units):
        estimator = dk.ScoreEstimator(units.sde(WITH_CONTEXT), dt=0.02 * units.t, compile=False, scheme="expanded")
        context, times = (CONTEXT * units.context).to(dtype).repeat(500, 1), [0.1 * units.t, 0.2 * units.t]
        x, nu = estimator.context_score(torch.zeros(500, 2, dtype=dtype), times, context, None, gen(), joint=joint)
        return x[-1] / units.x, nu[-1] * units.context

    usual = Units(torch.ones(2, dtype=F64), 1.0, torch.ones(3, dtype=F64))
    assert_alike(run(Units.drawn(dtype.itemsize + joint, 2, 3)), run(usual), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "ok"), [(0.01, True), (0.1, False)])
def test_the_verdict(dt, ok):
    def run(units):
        estimator = dk.ScoreEstimator(units.sde(WITH_CONTEXT), dt=dt * units.t, scheme="expanded")
        context = (CONTEXT * units.context).float().repeat(4000, 1)
        return dk.check(estimator, torch.zeros(4000, 2), 0.4 * units.t, None, gen(), context=context, verbose=False)

    with warnings.catch_warnings(action="ignore", category=dk.DivkerWarning):
        usual, other = run(Units(torch.ones(2, dtype=F64), 1.0, torch.ones(3))), run(Units.drawn(3, 2, 3))
    assert (usual.ok, other.ok) == (ok, ok)
    for figure in ("step_error", "tail_index", "sensitivity_error"):
        assert getattr(other, figure) == pytest.approx(getattr(usual, figure), rel=0.05)


def test_a_failure_has_the_same_cause():
    """In large units, states that had merely left the domain were taken to have blown up."""
    units = Units(torch.tensor([1e8], dtype=F64), 1.0, torch.ones(1))
    sde = units.sde(dk.SDE(lambda t, x: 0.01 - x, lambda t, x: 0.3 * x.sqrt(), "diagonal"))
    with pytest.raises(dk.SimulationError, match="domain="):
        dk.ScoreEstimator(sde, 3.0, 0.01, scheme="expanded")(torch.full((500, 1), 1e6), 1.0, generator=gen())


@pytest.mark.slow
@pytest.mark.parametrize("population", [1e7, 6e7])
def test_steps_that_float32_would_lose_are_taken_in_float64(population):
    x0 = torch.tensor([population - 100, 100.0]).repeat(2000, 1)
    x, nu = dk.ScoreEstimator(dk.examples.sir(0.5, 0.25, population), dt=0.01, scheme="expanded")(
        x0, 2.0, generator=gen()
    )
    assert x.dtype == nu.dtype == F32
    assert_mean((x0 - x)[:, 0], 200 * (1.0025**200 - 1))


def test_steps_that_are_lost_only_later_and_without_noise():
    """A position far from the origin, and a velocity from rest."""
    sde = dk.SDE(lambda t, x: torch.stack([x[:, 1], 1 - x[:, 1]], 1), torch.tensor([0.0, 1.0]), "diagonal")
    x, _ = dk.ScoreEstimator(sde, dt=0.01, scheme="expanded")(
        torch.tensor([1e6, 0.0]).repeat(2000, 1), 1.0, generator=gen()
    )
    assert_mean(x[:, 0] - 1e6, 0.99**100)


def test_times_that_float32_cannot_tell_apart():
    sde, x0 = dk.SDE(lambda t, x: (t - 1e6) + 0 * x, 0.01), torch.zeros(500, 1)
    x, _ = dk.ScoreEstimator(sde, 3.0, 0.001, scheme="expanded")(x0, 1e6 + 0.25, generator=gen(), t0=1e6)
    assert_mean(x, 0.25 * 0.249 / 2)


def test_energies_in_joules():
    drag, stiffness = 7.5e-10, 1e-6
    sde = dk.SDE(lambda t, x: -stiffness / drag * x, lambda t, x, kT: (2 * kT / drag).sqrt(), "diagonal")
    x0, kT = torch.zeros(10_000, 1), torch.full((10_000, 1), 4.1e-21)
    x, nu = dk.ScoreEstimator(sde, dt=1e-5, scheme="expanded").context_score(x0, 1e-3, kT, generator=gen())
    kept = (1 - stiffness / drag * 1e-5) ** 2
    assert_mean((x.double() ** 2 - (x.double() ** 2).mean()) * nu, 2e-5 / drag * (1 - kept**100) / (1 - kept))


def test_where_no_wider_dtype_serves_it_refuses():
    weights, x0 = torch.eye(1), torch.full((100, 1), 1e9)
    with pytest.raises(dk.DivkerError, match=r"lost to rounding.*could not be repeated in float64"):
        dk.ScoreEstimator(dk.SDE(lambda t, x: x @ weights * 0, 1.0), 3.0)(x0, 0.02)
    with pytest.raises(dk.DivkerError, match=r"lost to rounding.*Try float64"):
        dk.CovectorSDE(dk.SDE(lambda t, x: 0 * x, 1.0), dt=0.01).f(torch.tensor(0.0), torch.cat([x0, 0 * x0], 1))
    with pytest.raises(dk.DivkerError, match="rounding is larger than their spread"):
        dk.ScoreEstimator(dk.SDE(lambda t, x: 0 * x, 1.0), 3.0)(x0, 0.02)
    with pytest.raises(dk.DivkerError, match=r"float64 can resolve.*nearby origin"):
        dk.ScoreEstimator(dk.SDE(lambda t, x: 0 * x, 1.0), 3.0)(x0.double() * 1e9, 0.02)
