import pytest
from truth import gen, normal

import divker_torch as dk


def verdict(sde, alpha, dt, T, rows, **options):
    x0 = normal(rows, 1)
    return dk.check(dk.ScoreEstimator(sde, alpha, dt), x0, T, -x0, gen(), **options)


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
    assert "blew up" in verdict(dk.examples.cubic(), 10.0, 0.5, 5.0, 200, verbose=False).advice[0]


def test_residuals_show_the_size_of_an_error():
    x = 3 * normal(50_000, 2)
    value, error = dk.stein_residuals(x, -0.8 * x / 9)
    assert ((value[:, 1] - 0.2).abs() < 4 * error[:, 1]).all()
