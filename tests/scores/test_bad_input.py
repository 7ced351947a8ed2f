import pytest
import torch
from truth import gen, normal

import divker_torch as dk

X0 = normal(5, 2)


def attempt(drift=lambda t, x: -x, diffusion=1.0, noise="isotropic", x0=X0, t=1.0, score0=None, call=None, **options):
    estimator = dk.ScoreEstimator(
        dk.SDE(drift, diffusion, noise), **{"alpha": 1.0, "dt": 0.1, "scheme": "expanded"} | options
    )
    return estimator(x0, t, score0, gen(), **call or {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dt": 0}, "dt to be a finite number above 0"),
        ({"dt": float("nan")}, "dt to be"),
        ({"dt": 1e-12}, "number of steps.*larger dt"),
        ({"t": [0.5, 0.2]}, "0.2 follows 0.5. Try sorting"),
        ({"t": -1.0}, "before the start"),
        ({"t": 0.0}, "giving score0"),
        ({"t": []}, "finite times"),
        ({"call": {"grid": [0.1, 0.5]}}, "grid.*ends at 0.5"),
        ({"x0": X0[:, 0]}, r"x0\[:, None\]"),
        ({"x0": X0.long()}, "float32 or float64"),
        ({"x0": X0.numpy()}, "to be a tensor"),
        ({"x0": X0 / 0}, "x0 holds NaN"),
        ({"x0": torch.zeros(1, 1).expand(10**9, 40)}, "within the limit"),
        ({"score0": X0[:, :1]}, r"score0.*got shape \(5, 1\)"),
        ({"score0": torch.distributions.Uniform(-9.0, 9.0)}, "edges"),
        ({"score0": torch.distributions.Exponential(1.0), "x0": X0.abs()}, "edges"),
        ({"drift": lambda t, x: x.sum(1)}, "drift.*got shape"),
        ({"drift": lambda x: x}, r"function of \(t, x\)"),
        ({"diffusion": lambda t, x: 1 + x * x}, "noise='diagonal'"),
        (
            {"diffusion": lambda t, x: 1 + x[:, 0] ** 2, "noise": "diagonal", "x0": normal(5, 5)},
            "return the shape of x, as noise",
        ),
        ({"diffusion": 0.0}, "σ above 0"),
        ({"diffusion": lambda t, x: -1.0, "formula": "kernel"}, "positive or invertible"),
        ({"call": {"context": X0}}, "neither coefficient takes one"),
        ({"drift": lambda t, x, c: c - x, "call": {"context": X0[:2]}}, "a row for each of the 5 paths"),
        ({"drift": lambda t, x, c: c - x}, "context="),
        ({"noise": "scalar"}, "Try one of"),
        ({"alpha": -1}, "0 or more"),
        ({"alpha": "best"}, "'auto'"),
        ({"alpha": lambda t, x: x}, r"\(\) or \(B,\)"),
        ({"diffusion": lambda t, x: 2 + x[:, 0].sin(), "formula": "kernel"}, "additive noise"),
        ({"solver": "torchsde", "scheme": "exact"}, "solver='fused'"),
    ],
)
def test_refused_up_front(arguments, message):
    with pytest.raises(dk.DivkerError, match=message):
        attempt(**arguments)


@pytest.mark.parametrize("options", [{}, {"alpha": "auto"}, {"solver": "torchsde"}])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusion": lambda t, x: (0.45 - t).sqrt()}, r"at t = 0\.5 the diffusion returned NaN.*domain="),
        ({"drift": lambda t, x: x * (0.25 - t).log()}, r"at t = 0\.3 the drift returned NaN"),
        ({"drift": lambda t, x: -(x**3), "x0": X0 + 10}, r"overshoot: at t = 0 .*a dt of about"),
        ({"drift": lambda t, x: -1e9 * t * x**3}, r"at t = 0\.\d the paths blew up.*smaller dt"),
    ],
)
def test_failures_on_the_way_name_the_time_the_cause_and_the_cure(arguments, message, options):
    with pytest.raises(dk.SimulationError, match=message):
        attempt(**arguments, **options)


def test_an_overflowing_covector_asks_for_a_larger_alpha():
    with pytest.raises(dk.SimulationError, match=r"at t = \d.*ν blew up.*an α above"):
        attempt(lambda t, x: -9 * x, alpha=0.0, t=20.0, score0=-X0)


def test_a_step_that_is_not_invertible_is_reported():
    with pytest.raises(dk.SimulationError, match=r"not invertible.*smaller dt"):
        attempt(diffusion=lambda t, x: 90 + 80 * x.flip(1).sin(), noise="diagonal", scheme="exact", score0=-X0)
