"""Checks the paths now and then, for what the start points could not show."""

from functools import partial

import torch
from torch import Tensor

from divker_torch.compiler.layout import evenly_spaced
from divker_torch.errors import Overshoot
from divker_torch.scores.corrections import NoiseVanished
from divker_torch.solvers.progress import Progress
from divker_torch.systems.calculus import linearise
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import Inspection
from divker_torch.systems.kinks import Watch
from divker_torch.systems.noise import General
from divker_torch.systems.precision import check_steps
from divker_torch.systems.rates import drift_rates
from divker_torch.systems.units import spread_of


class Monitor:
    """One for each run."""

    check_every = 64  # steps; a check waits for the device, and costs about one plain step
    watches = 8  # checks in a run at the least, if a coefficient may jump
    tried_rows = 32  # for the checks that evaluate the coefficients
    power_iterations = 4  # for the size of ∇F dt, above 1 of which steps overshoot
    clearly_stable = 0.2  # a size that ends them; the first may miss the largest by M^¼
    accurate = 0.05  # a size that keeps the step's error to a few percent

    def __init__(
        self, inspection: Inspection, divides_by_noise: bool, progress: Progress, checks_dtype: bool, steps: int
    ) -> None:
        self.system = inspection.system
        self.progress = progress
        self.checks_dtype = checks_dtype
        self.watch = Watch(inspection.suspects)
        self.every = min(self.check_every, steps // self.watches + 1) if inspection.suspects else self.check_every
        self.checks_orientation = divides_by_noise and isinstance(self.system.noise, General)
        self.chunks = 0
        self.orientation: Tensor | None = None

    @torch.no_grad()
    def check(self, n: int, timings: Tensor, x: Tensor, context: tuple[Tensor, ...]) -> None:
        """A chunk's finite states after n of its steps."""
        t, _, dt, _ = timings[min(n, len(timings) - 1)]
        system = self.system.given(*context)
        x = x.detach()
        self.chunks += n == 0
        if self.checks_orientation:
            self._check_orientation(system, t, x)
        system.space.check_kept(x)
        if self.chunks <= 1 or n in (0, len(timings)):
            self.watch.check(system, t, x, is_start=n == 0)
        if n & (n - 1) and n < len(timings):  # the rest only at powers of two, and at the end
            return
        rows = evenly_spaced(len(x), self.tried_rows, x.device)
        if self.checks_dtype and n:
            check_steps(system.of_rows(rows), t, float(dt), len(timings), x[rows], spread_of(x))
        if self.chunks <= 1:
            self._check_stability(system.of_rows(rows), t, float(dt), x[rows], spread_of(x, system.scale))

    def _check_orientation(self, system: FlatSDE, t: Tensor, x: Tensor) -> None:
        """A determinant passes through 0 with no NaN to show it."""
        sigma = system.sigma(t, x)
        sigma = sigma[:1] if sigma.stride(0) == 0 else sigma
        signs = torch.linalg.slogdet(sigma / system.noise.size(sigma)[..., None])[0].nan_to_num(0)
        self.orientation = signs[0] if self.orientation is None else self.orientation
        if (signs * self.orientation <= 0).any():
            raise NoiseVanished(f"Expected invertible noise, but by t = {float(t):.6g} its determinant changed sign.")

    def _check_stability(self, system: FlatSDE, t: Tensor, dt: float, x: Tensor, spread: Tensor) -> None:
        pull = linearise(partial(system.F, t), x)[1]
        w = system.signs(x).expand_as(x) + 0.5
        for _ in range(self.power_iterations):
            rates, w = drift_rates(pull, w, spread)
            size = dt * float(rates.nan_to_num(0, 0, 0).quantile(0.75))  # a few stray paths do not count
            if size < self.clearly_stable / x.shape[1] ** 0.25:
                return
        if size > 1:
            raise Overshoot(
                f"Expected stable steps, but those of {dt:.3g} overshoot: at t = {float(t):.4g} the drift changes at a "
                f"rate of {size / dt:.3g}. Try leaving the steps to the tolerance, or a dt of about "
                f"{self.accurate * dt / size:.1g} (in training, more process.steps)."
            )
