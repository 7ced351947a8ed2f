"""Says why paths stopped being finite."""

from functools import partial

import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.systems.calculus import all_finite, gradient
from divker_torch.systems.flat import FlatSDE

_HUGE = 1e6  # a state this many times its size at the start has blown up, whichever quantity overflows first
TRY_A_DOMAIN = (
    "If a step left the region where it is defined, as for sqrt(x), try giving the SDE "
    "domain=torch.distributions.constraints.positive, or an interval, and no clamp."
)


def paths_blew_up(t: Tensor, detail: str = "") -> SimulationError:
    return SimulationError(
        f"Expected finite states, but at t = {float(t):.6g} the paths blew up{detail}. Try a smaller dt (in training, "
        "more process.steps), as steps are unstable where the drift is steep; if that does not help, check that the "
        "drift holds the paths in."
    )


def fault_at(system: FlatSDE, t: Tensor, x: Tensor) -> SimulationError | None:
    """The error for what is wrong with these states or with the coefficients there, if anything is."""
    if not (x.abs() < _HUGE * system.start_size).all():
        return paths_blew_up(t, f" (|x| reached {float(x.abs().nan_to_num(torch.inf, torch.inf).max()):.3g})")
    for name, fn in (("diffusion", system.sigma), ("drift", system.F)):
        finite = all_finite(fn(t, x))
        if not finite or not all_finite(gradient(partial(fn, t), x)):
            fault = "has no finite slope" if finite else "returned NaN or infinity"
            return SimulationError(
                f"Expected finite coefficients, but at t = {float(t):.6g} the {name} {fault} (x ranges from "
                f"{float(x.min()):.3g} to {float(x.max()):.3g}). {TRY_A_DOMAIN}"
            )
    return None


def fault_near(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> SimulationError | None:
    """The same for a step from x that looks at the coefficients on its way: at x, and as far as that may go."""
    middle = t + dt / 2
    kick = system.noise.apply(system.sigma(t, x), dB[:, : system.channels])
    ahead = x + system.F(t, x) * dt
    places = (t, x), (middle, x), (t + dt * (3 / 4), x), (middle, ahead + kick), (middle, ahead + 2 * kick)
    return next(filter(None, (fault_at(system, *place) for place in places)), None)
