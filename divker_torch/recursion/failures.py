"""Says why a step produced NaN or infinity."""

import torch
from torch import Tensor

from divker_torch.engine.randomness import increment
from divker_torch.errors import SimulationError
from divker_torch.recursion.formulas import exact
from divker_torch.recursion.step import Step
from divker_torch.systems.calculus import all_finite, jacobian
from divker_torch.systems.sde import FlatSDE

_HUGE = 1e6  # a state this large has blown up, whichever quantity overflows first
COVECTOR_BLEW_UP = (
    "the covector ν blew up while the paths stayed finite. Raise α above the rate at which the drift contracts, "
    "or use alpha='auto'; also check that F, σ and α have finite derivatives there"
)


def explain(step: Step, clock: Tensor, row: Tensor, x: Tensor, bits: Tensor) -> SimulationError:
    """The error for a step that started from the finite states `x` and failed."""
    system, (t, t_next, dt, _) = step.system, clock
    with torch.no_grad():
        dB = increment(bits, dt)
        x_next = system.euler(t, dt, x, dB)
        for time, states in ((t, x), (t_next, x_next)):  # α looks at the coefficients at the step's end
            if cause := fault_at(system, time, states):
                return SimulationError(f"At t = {float(time):.6g}, {cause} (dt is {float(dt):.3g}).")
        if step.carry is exact and (jacobian(lambda y: system.euler(t, dt, y, dB), x).slogdet()[0] <= 0).any():
            cause = (
                "a step is not invertible: det(I + A) ≤ 0, so it folds space over and the divergence formula fails. "
                f"Lower dt (now {float(dt):.3g})"
            )
        elif not all_finite(step.schedule(row, system, t_next, x_next)):
            cause = "α is NaN or infinite. Make the schedule finite wherever the paths go"
    return SimulationError(f"At t = {float(t):.6g}, {cause or COVECTOR_BLEW_UP}.")


def fault_at(system: FlatSDE, t: Tensor, x: Tensor) -> str | None:
    """What is wrong with these states or the coefficients there, if anything."""
    size = float(x.abs().nan_to_num(torch.inf, torch.inf).max())
    if size >= _HUGE:
        return (
            f"the paths blew up (|x| reached {size:.3g}). Lower dt, as Euler steps are unstable where the drift is "
            "steep; if that does not help, check that the drift holds the paths in"
        )
    sigma = system.sigma(t, x)
    for name, value in (("diffusion", sigma), ("drift", system.F(t, x))):
        if not all_finite(value):
            return (
                f"the {name} returned NaN or infinity (x ranges from {float(x.min()):.3g} to {float(x.max()):.3g}). "
                "Define it wherever the paths go, or lower dt if a step left its domain"
            )
    return system.noise.fault(sigma)
