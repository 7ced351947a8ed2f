"""Says why a step produced NaN or infinity."""

import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.estimator.formulas import exact
from divker_torch.estimator.randomness import increment
from divker_torch.estimator.step import Step
from divker_torch.systems.calculus import jacobian

_HUGE = 1e6  # a state this large has blown up, whichever quantity overflows first


def all_finite(*tensors: Tensor) -> bool:
    # Zero times a finite number is zero, so this sum cannot overflow, and it is much faster than isfinite.
    return all(bool((tensor * 0).sum() == 0) for tensor in tensors)


def explain(step: Step, clock: Tensor, row: Tensor, x: Tensor, draw: Tensor) -> SimulationError:
    """The error for a step that started from the finite states `x` and failed."""
    with torch.no_grad():
        return SimulationError(f"At t = {float(clock[0]):.6g}, {_cause(step, clock, row, x, draw)}.")


def _cause(step: Step, clock: Tensor, row: Tensor, x: Tensor, draw: Tensor) -> str:
    system, (t, t_next, dt, _) = step.system, clock
    size, sigma, dB = float(x.abs().max()), system.sigma(t, x), increment(draw, dt)
    x_next = system.euler(t, dt, x, dB)
    if all_finite(sigma) and (fault := system.noise.fault(sigma)) and size < _HUGE:
        return fault
    for name, value in (("drift", system.F(t, x)), ("diffusion", sigma)):
        if not all_finite(value) and size < _HUGE:
            return (
                f"the {name} returned NaN or infinity (x ranges from {float(x.min()):.3g} to {float(x.max()):.3g}). "
                f"Define it wherever the paths go, or lower dt (now {float(dt):.3g}) if a step left its domain"
            )
    if size >= _HUGE or not all_finite(x_next):
        return (
            f"the paths blew up (|x| reached {size:.3g}). Lower dt (now {float(dt):.3g}): Euler steps are unstable "
            "where the drift is steep. If that does not help, check that the drift holds the paths in"
        )
    if step.carry is exact and (jacobian(lambda y: system.euler(t, dt, y, dB), x).slogdet()[0] <= 0).any():
        return (
            "a step is not invertible: det(I + A) ≤ 0, so it folds space over and the divergence formula fails. "
            f"Lower dt (now {float(dt):.3g})"
        )
    if not all_finite(step.schedule(row, system, t_next, x_next)):
        return "α is NaN or infinite. Make the schedule finite wherever the paths go"
    return (
        "the covector ν blew up while the paths stayed finite. Raise α above the rate at which the drift contracts, "
        "or use alpha='auto'; also check that F and σ have two finite derivatives there"
    )
