"""What a plain call says by itself."""

import sys
import warnings

import pytest
import torch
from truth import gen, run

import divker_torch as dk
from divker_torch.solvers import progress


@pytest.mark.parametrize(
    ("sde", "start"),
    [
        (dk.examples.mueller_brown(), [-0.558, 1.442]),
        (dk.SDE(lambda t, x: torch.stack([x[:, 1], -4e5 * x[:, 0]], 1), 1.0), [0.0, 0.0]),
        (dk.SDE(lambda t, x: -1e5 * t * x, 1.0), [0.0, 0.0]),
    ],
    ids=["at the start", "an oscillation", "later"],
)
def test_unstable_steps_are_refused(sde, start):
    with pytest.raises(dk.SimulationError, match=r"overshoot.*a dt of about"):
        dk.ScoreEstimator(sde, 500.0, 0.002, scheme="expanded")(
            torch.tensor(start).repeat(50, 1), 0.01, generator=gen()
        )


def test_stable_steps_pass_even_where_the_units_differ():
    sde = dk.SDE(lambda t, x: torch.stack([1e4 * x[:, 1], -1e-2 * x[:, 0]], 1), 1.0)
    with warnings.catch_warnings(action="error", category=dk.DivkerWarning):
        run(sde)


def test_a_bar_shows_when_asked_or_once_a_call_in_a_terminal_is_slow(capsys, monkeypatch):
    run(dk.examples.cubic(), "auto", rows=8, progress=True)
    assert "9/9" in capsys.readouterr().err  # the two pilot runs count
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(dk.examples.cubic())
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress.Progress, "slow", 0)
    run(dk.examples.cubic(), progress=False)
    assert not capsys.readouterr().err
    run(dk.examples.cubic())
    assert "3/3" in capsys.readouterr().err


def test_a_very_long_call_with_no_terminal_says_so():
    with warnings.catch_warnings(action="error"), pytest.raises(dk.DivkerWarning, match="250,000 steps"):
        dk.ScoreEstimator(dk.examples.cubic(), dt=0.002, scheme="expanded")(torch.zeros(2, 1), 500.0)
