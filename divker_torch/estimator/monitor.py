"""Looks at the paths now and then, for what the start points could not show."""

from functools import partial

import torch
from torch import Tensor

from divker_torch.compiler.layout import evenly_spaced
from divker_torch.paths.progress import Progress
from divker_torch.errors import notify
from divker_torch.recursion.failures import NoiseVanished
from divker_torch.systems import kinks
from divker_torch.systems.calculus import linearise
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.noise import General
from divker_torch.systems.precision import check_steps
from divker_torch.systems.sde import FlatSDE
from divker_torch.systems.units import spread_of

LOOK_EVERY = 64  # steps
_ROWS = 32


class Watch:
    """One for each call. Each warning is given once."""

    def __init__(self, inspection: Inspection, progress: Progress, checks_dtype: bool) -> None:
        self.system, self.switches, self.progress = inspection.system, inspection.switches, progress
        self.checks_dtype = checks_dtype
        self.chunks, self.stable, self.contained = 0, True, True
        self.orientation: Tensor | None = None
        self.earlier: Tensor | None = None

    @torch.no_grad()
    def look(self, n: int, clocks: Tensor, x: Tensor, context: tuple[Tensor, ...]) -> None:
        """At a chunk's finite states after n of its steps."""
        (t, _, dt, _), system, x = clocks[min(n, len(clocks) - 1)], self.system.given(*context), x.detach()
        self.chunks += n == 0
        if isinstance(system.noise, General) and not system.gain_form:
            self._check_orientation(system, t, x)
        self.look_at_walls(x)
        if n & (n - 1) and n < len(clocks):  # ever more rarely, and at the end
            return
        rows = evenly_spaced(len(x), _ROWS, x.device)
        few = system.given(*(part[rows] for part in context))
        if self.checks_dtype and n:
            check_steps(few, t, float(dt), len(clocks), x[rows], spread_of(x, torch.zeros_like(x[0])))
        if self.chunks > 1:
            return
        spread = spread_of(x, system.scale)
        if self.stable:
            self._check_stability(few, t, float(dt), x[rows], spread)
        if self.switches and kinks.jumps(system, t, x, x if self.earlier is None else self.earlier, spread):
            switches, self.switches = self.switches, set()
            kinks.warn_of("drift", switches, jump=True)
        self.earlier = x if self.switches else None

    def look_at_walls(self, x: Tensor) -> None:
        if self.contained and self.system.domain is not None:
            self.contained = not self.system.domain.warn_if_through_walls(x)

    def _check_orientation(self, system: FlatSDE, t: Tensor, x: Tensor) -> None:
        """A determinant passes through 0 with no NaN to show it."""
        sigma = system.sigma(t, x)
        sigma = sigma[:1] if sigma.stride(0) == 0 else sigma
        signs = torch.linalg.slogdet(sigma / system.noise.size(sigma)[..., None])[0].nan_to_num(0)
        self.orientation = signs[0] if self.orientation is None else self.orientation
        if (signs * self.orientation <= 0).any():
            raise NoiseVanished(f"By t = {float(t):.6g}, the determinant of the noise matrix has changed sign.")

    def _check_stability(self, system: FlatSDE, t: Tensor, dt: float, x: Tensor, spread: Tensor) -> None:
        """Power iteration on ∇F dt, two steps at a time so that an oscillation counts by its frequency."""
        pull, w = linearise(partial(system.F, t), x)[1], system.signs(x).expand_as(x) + 0.5
        for _ in range(4):
            w = pull(pull(torch.nn.functional.normalize(w, dim=1) * dt / spread) * dt) * spread
            if (size := float(w.norm(dim=1).nan_to_num(0, 0, 0).quantile(0.75)) ** 0.5) < 0.2 / x.shape[1] ** 0.25:
                return
        if size > 1:
            self.stable = False
            notify(
                f"Euler steps of {dt:.3g} overshoot, and are unstable or nearly so: at t = {float(t):.4g} the drift "
                f"changes at a rate of {size / dt:.3g}. The paths and the score are far from the SDE's. Lower dt to "
                f"about {0.05 * dt / size:.1g} (in training, raise process.steps), and run divker_torch.check."
            )
