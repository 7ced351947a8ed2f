"""Says why a step produced NaN or infinity."""

from functools import partial

import torch
from torch import Tensor

from divker_torch.paths.randomness import increment
from divker_torch.errors import SimulationError
from divker_torch.recursion.formulas import EXACT
from divker_torch.recursion.step import Step
from divker_torch.systems.calculus import all_finite, gradient, jacobian
from divker_torch.systems.sde import FlatSDE

_HUGE = 1e6  # a state this many times its size at the start has blown up, whichever quantity overflows first
COVECTOR_BLEW_UP = (
    "the covector ν blew up while the paths stayed finite. Raise α above the rate at which the drift contracts, "
    "or use alpha='auto' if you gave another; also check that F, σ and α have finite derivatives there"
)
LEFT_THE_DOMAIN = (
    "If a step left the region where it is defined, as for sqrt(x), give the SDE "
    "domain=torch.distributions.constraints.positive, or an interval, and use no clamp."
)


class NoiseVanished(SimulationError):
    """Σ stopped being invertible on the way. The gain form can go on."""


def explain(step: Step, clock: Tensor, row: Tensor, x: Tensor, bits: Tensor) -> SimulationError:
    """The error for a step that started from the finite states `x` and failed."""
    system, (t, t_next, dt, _) = step.system, clock
    with torch.no_grad():
        dB = increment(system.channel_part(bits), dt)
        x_next = system.euler(t, dt, x, dB)
        for time, states in ((t, x), (t_next, x_next)):  # α looks at the coefficients at the step's end
            if error := fault_at(system, time, states):
                return error
        cause = COVECTOR_BLEW_UP
        if step.formula is EXACT and (jacobian(lambda y: system.euler(t, dt, y, dB), x).slogdet()[0] <= 0).any():
            cause = (
                "a step is not invertible: det(I + A) ≤ 0, so it folds space over and the divergence formula fails. "
                f"Lower dt (now {float(dt):.3g})"
            )
        elif not all_finite(step.schedule(row, system, t_next, x_next)):
            cause = "α is NaN or infinite. Make the schedule finite wherever the paths go"
    return SimulationError(f"At t = {float(t):.6g}, {cause}.")


def fault_at(system: FlatSDE, t: Tensor, x: Tensor) -> SimulationError | None:
    """What is wrong with these states or the coefficients there, if anything."""
    when, size = f"At t = {float(t):.6g}", float(x.abs().nan_to_num(torch.inf, torch.inf).max())
    if not (x.abs() < _HUGE * system.start_size).all():
        return SimulationError(
            f"{when}, the paths blew up (|x| reached {size:.3g}). Lower dt, as Euler steps are unstable where the "
            "drift is steep; if that does not help, check that the drift holds the paths in."
        )
    for name, fn in (("diffusion", system.sigma), ("drift", system.F)):
        finite = all_finite(fn(t, x))
        if not finite or not all_finite(gradient(partial(fn, t), x)):
            return SimulationError(
                f"{when}, the {name} {'has no finite slope' if finite else 'returned NaN or infinity'} (x ranges from "
                f"{float(x.min()):.3g} to {float(x.max()):.3g}). {LEFT_THE_DOMAIN}"
            )
    if not system.gain_form and (fault := system.noise.fault(system.sigma(t, x))):
        return NoiseVanished(f"{when}, {fault}.")
    return None
