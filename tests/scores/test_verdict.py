import pytest
import torch
from truth import gen, normal

import divker_torch as dk


def verdict(sde, alpha, dt, T, rows, **options):
    x0 = normal(rows, 1)
    return dk.check(dk.ScoreEstimator(sde, alpha, dt, scheme="expanded"), x0, T, -x0, gen(), **options)


def test_flags_the_pure_divergence_formula_at_a_long_time_and_passes_the_papers_alpha(capsys):
    failed, passed = (verdict(dk.examples.cubic(), alpha, 0.004, 3.0, 5000) for alpha in (0.0, 10.0))
    assert not failed.ok
    assert "Raise α" in failed.advice[0]
    assert passed.ok
    assert passed.nu_rms == pytest.approx(3.05, rel=0.1)
    assert capsys.readouterr().out == f"{failed}\n{passed}\n"


def test_flags_growth_without_heavy_tails():
    assert "Raise α" in verdict(dk.SDE(lambda t, x: -3 * x, 1.0), 0.0, 0.02, 2.0, 2000).advice[0]


def test_asks_for_a_smaller_step():
    assert "Lower dt" in verdict(dk.SDE(lambda t, x: -x - (2 * x).sin(), 1.0), 2.0, 0.25, 1.0, 50_000).advice[0]


def test_asks_for_more_paths():
    assert "Add paths" in verdict(dk.SDE(lambda t, x: -x, 1.0), 10.0, 0.02, 1.0, 200).advice[0]


def test_paths_that_fail_give_a_verdict_too():
    assert "overshoot" in verdict(dk.examples.cubic(), 10.0, 0.5, 5.0, 200, verbose=False).advice[0]


def test_residuals_show_the_size_of_an_error():
    x = 3 * normal(50_000, 2)
    value, error = dk.stein_residuals(x, -0.8 * x / 9)
    assert ((value[:, 1] - 0.2).abs() < 4 * error[:, 1]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::divker_torch.DivkerWarning")
def test_sees_the_time_step_where_steins_identity_holds_and_names_one_that_does():
    """Euler steps widen this equilibrium by 1 / (1 − 100 dt / 2), which is 11%."""
    sde, x0 = dk.SDE(lambda t, x: -100 * x, 1.0), torch.zeros(10_000, 1)
    coarse = dk.check(dk.ScoreEstimator(sde, dt=0.002, scheme="expanded"), x0, 0.05, generator=gen())
    assert coarse.step_error == pytest.approx(0.11, abs=0.015)
    assert f"Lower dt to {coarse.dt:g}" in coarse.advice[0]
    assert dk.check(dk.ScoreEstimator(sde, dt=coarse.dt, scheme="expanded"), x0, 0.05, generator=gen()).ok
    well, x0 = dk.examples.mueller_brown(), torch.tensor([-0.558, 1.442]).repeat(4000, 1)
    unstable = dk.check(dk.ScoreEstimator(well, dt=0.002, scheme="expanded"), x0, 0.004, generator=gen())
    assert dk.check(dk.ScoreEstimator(well, dt=unstable.dt, scheme="expanded"), x0, 0.004, generator=gen()).ok


def test_sees_the_time_step_of_a_law_given_its_context():
    mu = 5 * normal(5000, 1)
    found = dk.check(
        dk.ScoreEstimator(dk.SDE(lambda t, x, c: 150 * (c - x), 1.0), dt=0.002, scheme="expanded"),
        mu,
        0.04,
        generator=gen(),
        context=mu,
    )
    assert "Lower dt" in found.advice[0]


def test_a_score_that_is_itself_heavy_tailed_or_growing_passes():
    geometric = dk.ScoreEstimator(
        dk.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.8 * x, "diagonal"), dt=0.01, scheme="expanded"
    )
    assert dk.check(geometric, torch.full((10_000, 1), 100.0), 2.0, generator=gen()).ok
    assert dk.check(
        dk.ScoreEstimator(dk.examples.double_well(0.1), dt=0.02, scheme="expanded"),
        torch.zeros(10_000, 1),
        8.0,
        None,
        gen(),
    ).ok


def test_a_bias_from_the_start_names_edges_and_periodic_states():
    x0 = torch.rand(4000, 2, generator=gen())
    (advice,) = dk.check(
        dk.ScoreEstimator(dk.SDE(lambda t, x: x.sin(), 0.3), dt=0.02, scheme="expanded"), x0, 0.2, 0 * x0, gen(1)
    ).advice
    assert "edge" in advice
    assert "periodic" in advice
