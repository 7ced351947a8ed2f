"""Schedules for α, the rate at which ν is handed from the divergence formula to the kernel formula.

Every schedule gives the same score; α sets the variance. It is evaluated at a step's *end*: it may
depend on `xₙ₊₁`, but never on `xₙ`, ν or the start, or the score is biased.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch.devices import PartlyOnCpu
from divker_torch.paths.grid import as_times
from divker_torch.errors import DivkerError, check_number
from divker_torch.origin import Remembered
from divker_torch.systems.calculus import Field, matvec
from divker_torch.systems.calling import Caller, takes_context
from divker_torch.systems.sde import Coefficient, FlatSDE, as_tensor_like


class Schedule(nn.Module, Remembered):
    """The base of all schedules.

    What depends on time alone goes in `coefficients`, which runs once a call; a compiled step takes its
    rows as inputs, so changing them never recompiles. What depends on the state goes in `forward`.
    """

    inverse_time = False  # whether α includes 1/t, which the solvers treat exactly
    needs_grid = False  # whether α is only defined on a whole grid, not at a single time
    gain_only = False  # whether it is a gain on the innovation, with no α
    effort = 0.0  # what it adds to a step, in plain steps; it decides how soon tracing repays

    def coefficients(self, times: Tensor) -> Tensor:
        """A row for each of the N steps of the float64 grid `times`, `(N + 1,)`."""
        return torch.zeros_like(times[1:])

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        """α at the step's end, `x` being `(B, M)`: of shape `()`, `(B, 1)`, `(B, M)` or `(B, M, M)`."""
        return row

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None:
        """The map `r ↦ G r`, from innovations `(B, K)` to `(B, M)`, if the schedule adds `G r dt` to ν."""
        return None


class Constant(Schedule):
    """`α = value`. Zero gives the pure divergence formula."""

    def __init__(self, value: float = 10.0) -> None:
        super().__init__()
        self.value = check_number("alpha", value, least=0)

    def coefficients(self, times: Tensor) -> Tensor:
        return torch.full_like(times[1:], self.value)

    def extra_repr(self) -> str:
        return f"{self.value:g}"


class InverseTime(Constant):
    """`α = 1/t + value`, with t counted from the start. It erases ν₀, so no initial score is needed."""

    inverse_time = True

    def __init__(self, value: float = 0.0) -> None:
        super().__init__(value)


class NoiseScaled(Constant):
    """`α = value σ²(t, x)`, coordinate by coordinate: less of the kernel where it is large."""

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return row * system.noise.variance(system.sigma(t, x))


class Piecewise(Schedule):
    """`values[0]` until `breaks[0]`, then `values[1]`, and so on."""

    def __init__(self, breaks: Sequence[float], values: Sequence[float]) -> None:
        super().__init__()
        self.breaks = as_times("breaks", list(breaks), -1e300)
        self.values = self.breaks.new_tensor([check_number("alpha", value, least=0) for value in values])
        if len(self.values) != len(self.breaks) + 1:
            raise DivkerError(
                f"{len(self.breaks)} breaks need {len(self.breaks) + 1} values, but {len(self.values)} came."
            )

    def coefficients(self, times: Tensor) -> Tensor:
        return self.values[torch.searchsorted(self.breaks, (times[:-1] + times[1:]) / 2)]


class Function(Schedule):
    """`α = function(t, x)`, one value or one for each path."""

    def __init__(self, function: Coefficient) -> None:
        super().__init__()
        self.function, self.caller = function, Caller()

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        rate = as_tensor_like(_call(self.caller, self.function, system, t, x), x)
        if any(size != 1 for size in rate.shape[1:]) or rate.numel() not in (1, x.shape[0]):
            raise DivkerError(
                f"alpha(t, x) returned shape {tuple(rate.shape)} for {x.shape[0]} paths; () or (B,) is expected. "
                "For a matrix use divker_torch.alpha.Matrix."
            )
        return rate.reshape(-1, 1)


class Matrix(Schedule, PartlyOnCpu):
    """A matrix α, acting as `dν = −α ν dt + …`: a constant `(M, M)`, or `(t, x) -> (M, M) or (B, M, M)`."""

    def __init__(self, value: Coefficient | Tensor | Sequence[Sequence[float]]) -> None:
        super().__init__()
        self.value = (
            value
            if callable(value)
            else nn.Buffer(
                torch.as_tensor(value, device="cpu").double()
                if isinstance(value, Tensor)
                else torch.tensor(np.asarray(value, float))
            )
        )
        self.caller = Caller()

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return self._matrix("A matrix α", system, t, x, x.shape[1])

    def _matrix(self, name: str, system: FlatSDE, t: Tensor, x: Tensor, K: int) -> Tensor:
        value = as_tensor_like(_call(self.caller, self.value, system, t, x) if callable(self.value) else self.value, x)
        B, M = x.shape
        if value.shape not in ((M, K), (B, M, K)):
            raise DivkerError(f"{name} must have shape ({M}, {K}) or (B, {M}, {K}), but {tuple(value.shape)} came.")
        return value.reshape(-1, M, K)


class Gain(Matrix):
    """A gain of your own, `ν' = carried + G r dt`: a constant `(M, K)`, or `(t, x) -> (M, K) or (B, M, K)`.

    It serves noise of any rank and sign. The best is about `−∇²log h Σ`; for an invertible Σ, `α Σ⁻ᵀ` acts as α does.
    """

    gain_only = True

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return row

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field:
        return partial(matvec, self._matrix("A gain", system, t, x, system.channels))


def _call(caller: Caller, fn: Coefficient, system: FlatSDE, t: Tensor, x: Tensor) -> Any:
    context = [system.context] if system.context is not None and takes_context(fn) else []
    return caller(fn, t, system.unflatten(x if system.domain is None else system.domain.inside(x)), *context)


class Gaussian(Schedule):
    """The best α for `F = −contraction x` with constant σ, from a point start.

    With `scheme="exact"` it makes ν the denoising target `−(x − mean)/variance` on every path.
    """

    needs_grid = True

    def __init__(self, contraction: float = 1.0) -> None:
        super().__init__()
        self.contraction = check_number("contraction", contraction)

    def coefficients(self, times: Tensor) -> Tensor:
        variances = accumulate(times.diff().tolist(), lambda v, dt: (1 - self.contraction * dt) ** 2 * v + dt)
        return 1 / times.new_tensor(list(variances))


class Beta(Schedule):
    """The paper's schedule β for the kernel formula, as `1 − α dt = β(tₙ)/β(tₙ₊₁)`.

    `beta` maps a tensor of times to values that are positive after the start. Only their ratios matter;
    `β = 0` at the start drops the initial score.
    """

    needs_grid = True

    def __init__(self, beta: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.beta = beta

    def coefficients(self, times: Tensor) -> Tensor:
        beta = as_tensor_like(self.beta(times), times).expand_as(times)
        if not (beta[0] >= 0 and (beta[1:] > 0).all()):
            raise DivkerError(f"β must be positive after the start, but it reaches {beta.min():g}.")
        return (1 - beta[:-1] / beta[1:]) / times.diff()
