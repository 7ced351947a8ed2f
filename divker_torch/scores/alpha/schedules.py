"""Schedules for α, the rate at which ν is handed from the divergence formula to the kernel formula.

Every schedule gives the same score; α sets the variance. It is evaluated at a step's *end*: it may
depend on `xₙ₊₁`, but never on `xₙ`, ν or the start, or the score is biased.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch.devices import PartlyOnCpu
from divker_torch.errors import DivkerError, check_number
from divker_torch.formats.origin import Remembered
from divker_torch.solvers.grid import as_times
from divker_torch.systems.calculus import Field, matvec
from divker_torch.systems.calling import Caller, takes_context
from divker_torch.systems.flat import FlatSDE, as_tensor_like
from divker_torch.systems.sde import Coefficient


class Schedule(nn.Module, Remembered):
    """The base of all schedules. Subclass it to choose α, the rate at which ν forgets its past, in your own way.

    What depends on time alone goes in `coefficients`, which runs once a call; a compiled step takes its rows as inputs,
    so changing them never recompiles. What depends on the state goes in `forward`.
    """

    inverse_time = False  # whether α includes 1/t, which the solvers treat exactly
    forgets_start = False  # whether α is at least 1/t, and so needs no help without an initial score
    needs_grid = False  # whether α is only defined on a whole grid, not at a single time
    gain_only = False  # whether it is a gain on the innovation, with no α
    effort = 0.0  # what it adds to a step, in plain steps; it decides how soon tracing repays

    def coefficients(self, times: Tensor) -> Tensor:
        """Work out what depends on time alone.

        Args:
            times: the float64 grid of a call's N steps, `(N + 1,)`.

        Returns:
            A tensor with a row for each step, `(N, ...)`. By default a row is α itself.
        """
        return torch.zeros_like(times[1:])

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        """α at the end of one step. It must not depend on anything earlier in the path, or the score is biased.

        Args:
            row: this step's row of `coefficients`.
            system: the SDE on flat states, with the methods `F(t, x)` and `sigma(t, x)`.
            t: the time at the step's end, with no axis.
            x: the states there, `(B, M)` for B paths of M coordinates.

        Returns:
            One rate `()`, one for each path `(B, 1)` or coordinate `(B, M)`, or a matrix `(B, M, M)`.
        """
        return row

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None:
        """The schedule's gain G, if it has one; see `Gain`.

        Args:
            row, system, t, x: as for `forward`.

        Returns:
            The map `r ↦ G r`, from `(B, K)` to `(B, M)` for K noise channels; or None, the default.
        """
        return None


class Constant(Schedule):
    """The same α at all times and states.

    Args:
        value: α, in inverse units of time. Zero gives the pure divergence formula.
    """

    def __init__(self, value: float = 10.0) -> None:
        super().__init__()
        self.value = check_number("alpha", value, least=0)

    def coefficients(self, times: Tensor) -> Tensor:
        return torch.full_like(times[1:], self.value)

    def extra_repr(self) -> str:
        return f"{self.value:g}"


class InverseTime(Constant):
    """`α = 1/t + value`, with t counted from the start. It forgets the start entirely, so no initial score is needed.

    Args:
        value: the constant part, in inverse units of time.
    """

    inverse_time = True

    def __init__(self, value: float = 0.0) -> None:
        super().__init__(value)


class Started(Schedule):
    """`max(α, 1/t)`, for training with no initial score. A slower α could not forget the first step's huge ν."""

    forgets_start = True

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.schedule = schedule
        self.effort = schedule.effort

    def coefficients(self, times: Tensor) -> Tensor:
        return self.schedule.coefficients(times)

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        rate: Tensor = self.schedule(row, system, t, x)
        if rate.ndim == 3:  # a matrix has no maximum
            return rate + torch.eye(x.shape[1], dtype=x.dtype, device=x.device) / t
        return rate.maximum(1 / t)

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field | None:
        return self.schedule.gain(row, system, t, x)


class NoiseScaled(Constant):
    """`α = value σ²(t, x)`, coordinate by coordinate. ν is renewed less where weak noise makes that costly.

    Args:
        value: α over the noise's variance σ².
    """

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return row * system.noise.variance(system.sigma(t, x))


class Piecewise(Schedule):
    """An α that is constant between given times.

    Args:
        breaks: the increasing times at which α changes.
        values: α before the first break, then after each; one more than there are breaks.
    """

    def __init__(self, breaks: Sequence[float], values: Sequence[float]) -> None:
        super().__init__()
        self.breaks = as_times("breaks", list(breaks))
        self.values = self.breaks.new_tensor([check_number("alpha", value, least=0) for value in values])
        if len(self.values) != len(self.breaks) + 1:
            raise DivkerError(
                f"Expected {len(self.breaks) + 1} values for {len(self.breaks)} breaks, but got {len(self.values)}. "
                "Try one value for each stretch of time, the first and the last included."
            )

    def coefficients(self, times: Tensor) -> Tensor:
        return self.values[torch.searchsorted(self.breaks, (times[:-1] + times[1:]) / 2)]


class Function(Schedule):
    """An α that depends on the time and the state.

    Args:
        function: `(t, x) -> α`, one value `()`, or one for each of the B paths, `(B,)`. It may take the context too.
    """

    def __init__(self, function: Coefficient) -> None:
        super().__init__()
        self.function = function
        self.caller = Caller()

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        rate = _called(self.caller, self.function, system, t, x)
        if any(size != 1 for size in rate.shape[1:]) or rate.numel() not in (1, x.shape[0]):
            raise DivkerError(
                f"Expected alpha(t, x) to return shape () or (B,) for {x.shape[0]} paths, but got "
                f"{tuple(rate.shape)}. Try divker_torch.alpha.Matrix for a matrix."
            )
        return rate.reshape(-1, 1)


def _called(caller: Caller, fn: Coefficient, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
    return as_tensor_like(caller.ready(fn)(*system.arguments(t, x, takes_context(fn))), x)


class Matrix(Schedule, PartlyOnCpu):
    """A matrix α, acting as `dν = −α ν dt + …`, for systems whose directions contract at different rates.

    Args:
        value: for M coordinates, a constant `(M, M)`, or a function `(t, x) -> (M, M) or (B, M, M)`.
    """

    def __init__(self, value: Coefficient | Tensor | Sequence[Sequence[float]]) -> None:
        super().__init__()
        if not callable(value):
            matrix = value.cpu().double() if isinstance(value, Tensor) else torch.tensor(np.asarray(value, float))
        self.value = value if callable(value) else nn.Buffer(matrix)
        self.caller = Caller()

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return self._matrix("a matrix α", system, t, x, x.shape[1])

    def _matrix(self, name: str, system: FlatSDE, t: Tensor, x: Tensor, K: int) -> Tensor:
        given = self.value
        value = _called(self.caller, given, system, t, x) if callable(given) else as_tensor_like(given, x)
        B, M = x.shape
        if value.shape not in ((M, K), (B, M, K)):
            raise DivkerError(
                f"Expected {name} of shape ({M}, {K}) or (B, {M}, {K}), but got {tuple(value.shape)}. Try a row for "
                "each coordinate of the state."
            )
        return value.reshape(-1, M, K)


class Gain(Matrix):
    """A gain matrix G in place of α, as in a Kalman filter. It serves noise of any rank and sign.

    Each step adds `G r dt` to ν, where the *innovation* r is the part of the step's noise that ν did not predict. The
    best G is about `−∇²log h Σ`, for the density h and the noise matrix Σ. For an invertible Σ, `α Σ⁻ᵀ` acts as α does.

    Args:
        value: for M coordinates and K noise channels, a constant `(M, K)`, or a function `(t, x) -> (M, K)` or
            `(B, M, K)`.
    """

    gain_only = True

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return row

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field:
        return partial(matvec, self._matrix("a gain", system, t, x, system.channels))


class Gaussian(Schedule):
    """The best α for a linear drift with constant noise, from a point start.

    With `scheme="exact"` it makes ν the usual denoising target `−(x − mean)/variance` on every path.

    Args:
        contraction: the rate c of the drift `−c x`.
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

    Args:
        beta: a function from a tensor of times to values that are positive after the start. Only their ratios matter.
            With `β = 0` at the start, no initial score is needed.
    """

    needs_grid = True

    def __init__(self, beta: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.beta = beta

    def coefficients(self, times: Tensor) -> Tensor:
        beta = as_tensor_like(self.beta(times), times).expand_as(times)
        if not (beta[0] >= 0 and (beta[1:] > 0).all()):
            raise DivkerError(
                f"Expected β to be positive after the start, but it reaches {beta.min():g}. Try a function such as "
                "β(t) = t."
            )
        return (1 - beta[:-1] / beta[1:]) / times.diff()
