import pytest
import torch
import torchsde
from truth import SYSTEMS, assert_mean, gen, normal, stein_terms

import divker_torch as dk


def stock_sdeint(system, y0, T, dt):
    bm = torchsde.BrownianInterval(0.0, T, (len(y0), y0.shape[1] // 2), dt=dt, entropy=0)
    return torchsde.sdeint(system, y0, torch.tensor([0.0, T]), bm=bm, dt=dt)[-1].chunk(2, 1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_stock_sdeint_with_a_state_dependent_alpha(name):
    x0, system = normal(10_000, 2), dk.CovectorSDE(SYSTEMS[name], lambda t, x: 6 + 5 * x[:, 0].sin(), generator=gen())
    assert_mean(stein_terms(*stock_sdeint(system, torch.cat([x0, -x0], 1), 0.125, 1 / 256)))


def test_stock_sdeint_in_the_papers_form_without_an_initial_score():
    system = dk.CovectorSDE(SYSTEMS["isotropic"], 0.0, horizon=0.25, generator=gen())
    assert_mean(stein_terms(*stock_sdeint(system, torch.zeros(10_000, 4), 0.25, 1 / 256)))


def test_stock_sdeint_needs_no_other_argument_and_has_euler_only():
    system, y0, ts = dk.CovectorSDE(dk.examples.cubic(), alpha=10.0), normal(4, 2), torch.tensor([0.0, 0.01])
    assert torchsde.sdeint(system, y0, ts, dt=0.002).shape == (2, 4, 2)
    with pytest.raises(ValueError, match="noise type"):
        torchsde.sdeint(system, y0, ts, dt=0.002, method="srk")


@pytest.mark.parametrize("alpha", ["auto", dk.alpha.InverseTime(), dk.alpha.Gaussian()])
def test_schedules_that_a_stock_solver_cannot_take_are_refused(alpha):
    with pytest.raises(dk.DivkerError, match="ScoreEstimator"):
        dk.CovectorSDE(dk.examples.cubic(), alpha)


def test_stock_sdeint_reports_a_bad_sigma():
    system = dk.CovectorSDE(dk.SDE(lambda t, x: -x, lambda t, x: 0.45 - t))
    with pytest.raises(dk.SimulationError, match=r"t = 0\.5.*positive"):
        torchsde.sdeint(system, normal(4, 2), torch.tensor([0.0, 1.0]), dt=0.1)


@pytest.mark.parametrize("initial_score", [True, False])
@pytest.mark.parametrize("name", ["isotropic", "coupled", "general"])
def test_the_two_solvers_take_the_same_paths_and_agree_on_nu(name, initial_score):
    x0, grid = normal(2000, 2), 0.1 * torch.linspace(0, 1, 41) ** 1.5
    fused, other = (
        dk.ScoreEstimator(SYSTEMS[name], 5.0, scheme="expanded", solver=solver)(
            x0, [0.033, 0.1], -x0 if initial_score else None, gen(), grid=grid
        )
        for solver in ("fused", "torchsde")
    )
    torch.testing.assert_close(other.x, fused.x)
    assert (other.nu - fused.nu).std() < 0.1 * fused.nu.std()
    assert_mean(stein_terms(other.x[-1], other.nu[-1]))


@pytest.mark.parametrize("solver", ["fused", "torchsde"])
def test_outputs_are_never_interpolated(solver):
    x, _ = dk.ScoreEstimator(dk.SDE(lambda t, x: 0 * x, 1.0), 1.0, 0.1, solver=solver, scheme="expanded")(
        torch.zeros(20_000, 1), [0.05, 0.2], None, gen()
    )
    assert_mean(x[0] ** 2, 0.05)


@pytest.mark.parametrize("solver", ["fused", "torchsde"])
@pytest.mark.parametrize(("T", "dt", "dtype"), [(1.0, 0.01, torch.float32), (10.0, 0.1, torch.float64)])
def test_exactly_n_steps(solver, T, dt, dtype):
    seen = set()

    def drift(t, x):
        seen.add(float(t))
        return -x

    dk.ScoreEstimator(dk.SDE(drift, 1.0), 2.0, dt, solver=solver, scheme="expanded")(
        torch.zeros(2, 1, dtype=dtype), torch.tensor(T)
    )
    assert sorted(seen) == pytest.approx([n * dt for n in range(100)])


def test_the_torchsde_route_builds_neither_a_brownian_tree_nor_a_dense_matrix(monkeypatch):
    """The tree is what is slow, hangs or overflows the stack on long runs; a matrix here would take 160 GB."""
    monkeypatch.setattr(torchsde.BrownianInterval, "__init__", None)
    x, nu = dk.ScoreEstimator(dk.examples.ring(), 0.0, 0.01, solver="torchsde")(
        torch.zeros(2, 100_000), 0.01, None, gen()
    )
    torch.testing.assert_close(nu, -x / (1.5**2 * 0.01))


@pytest.mark.parametrize("solver", ["fused", "torchsde"])
def test_one_generator_reproduces_a_run_and_the_global_one_is_left_alone(solver):
    estimator, x0 = dk.ScoreEstimator(SYSTEMS["coupled"], 3.0, 0.01, solver=solver, scheme="expanded"), normal(5, 2)
    state = torch.get_rng_state()
    first, second, other = (estimator(x0, 0.03, -x0, gen(seed)) for seed in (0, 0, 1))
    assert torch.equal(first.nu, second.nu)
    assert not torch.equal(first.x, other.x)
    assert torch.equal(state, torch.get_rng_state())
