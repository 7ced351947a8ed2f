"""Looks at the paths now and then, for what the start points could not show."""

from functools import partial

import torch
from torch import Tensor

from divker_torch.engine.progress import Progress
from divker_torch.errors import notify
from divker_torch.recursion.failures import NoiseVanished
from divker_torch.systems import kinks
from divker_torch.systems.calculus import linearise
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.noise import General
from divker_torch.systems.sde import FlatSDE

LOOK_EVERY = 64  # steps
_ROWS = 32


class Watch:
    """One for each call. Each warning is given once."""

    def __init__(self, inspection: Inspection, progress: Progress) -> None:
        self.system, self.switches, self.progress = inspection.system, inspection.switches, progress
        self.chunks, self.stable = 0, True
        self.orientation: Tensor | None = None
        self.earlier: Tensor | None = None

    @torch.no_grad()
    def look(self, n: int, clocks: Tensor, x: Tensor, context: tuple[Tensor, ...]) -> None:
        """At a chunk's finite states after n of its steps."""
        (t, _, dt, _), system, x = clocks[min(n, len(clocks) - 1)], self.system.given(*context), x.detach()
        self.chunks += n == 0
        if isinstance(system.noise, General) and not system.gain_form:
            self._check_orientation(system, t, x)
        if self.chunks > 1 or (n & (n - 1) and n < len(clocks)):  # ever more rarely, and at the end
            return
        if self.stable:
            rows = torch.linspace(0, len(x) - 1, min(len(x), _ROWS)).long()
            self._check_stability(system.given(*(part[rows] for part in context)), t, float(dt), x[rows])
        if self.switches and kinks.jumps(system, t, x, x if self.earlier is None else self.earlier):
            switches, self.switches = self.switches, set()
            kinks.warn_of("drift", switches, jump=True)
        self.earlier = x if self.switches else None

    def _check_orientation(self, system: FlatSDE, t: Tensor, x: Tensor) -> None:
        """A determinant passes through 0 with no NaN to show it."""
        sigma = system.sigma(t, x)
        signs = torch.linalg.slogdet(sigma[:1] if sigma.stride(0) == 0 else sigma)[0]
        self.orientation = signs[0] if self.orientation is None else self.orientation
        if (signs * self.orientation <= 0).any():
            raise NoiseVanished(f"By t = {float(t):.6g}, the determinant of the noise matrix has changed sign.")

    def _check_stability(self, system: FlatSDE, t: Tensor, dt: float, x: Tensor) -> None:
        """Power iteration on ∇F dt, two steps at a time so that an oscillation counts by its frequency."""
        pull, w = linearise(partial(system.F, t), x)[1], system.signs(x).expand_as(x) + 0.5
        for _ in range(4):
            w = pull(pull(torch.nn.functional.normalize(w, dim=1) * dt) * dt)
            if (size := float(w.norm(dim=1).nan_to_num(0, 0, 0).quantile(0.75)) ** 0.5) < 0.2 / x.shape[1] ** 0.25:
                return
        if size > 1:
            self.stable = False
            notify(
                f"Euler steps of {dt:.3g} overshoot, and are unstable or nearly so: at t = {float(t):.4g} the drift "
                f"changes at a rate of {size / dt:.3g}. The paths and the score are far from the SDE's. Lower dt to "
                f"about {0.05 * dt / size:.1g} (in training, raise process.steps), and run divker_torch.check."
            )
