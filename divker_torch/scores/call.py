"""The checked arguments of one call of the estimator, and the choice of the dtype in which it runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from divker_torch.compiler.acceleration import CompilePolicy
from divker_torch.errors import DivkerError, check_number
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.scores.coercion import InitialScore, as_context, as_initial_score
from divker_torch.solvers.accuracy.memory import StepMemory
from divker_torch.solvers.grid import Times, as_times, even_grid, merged_grid
from divker_torch.solvers.randomness import draw_seed
from divker_torch.solvers.schemes.base import SCHEMES
from divker_torch.solvers.schemes.euler import Euler
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.precision import check_range, in_enough_precision, narrowed
from divker_torch.systems.sde import SDE, check_states

EULER_DT, TOLERANCE = 0.002, 0.01  # the defaults
_TIGHTEST, _LOOSEST = 1e-4, 0.5  # tolerances; trial paths cannot show a smaller error
_PROVISIONAL_STEPS = 64  # on which the coefficients are inspected before the steps are chosen


@dataclass(frozen=True)
class Settings:
    """What a `ScoreEstimator` is made with; its docstring explains each field."""

    sde: SDE
    schedule: Schedule
    dt: float | None = EULER_DT  # None to have the steps chosen
    compile: CompilePolicy = field(default_factory=CompilePolicy)
    formula: str = "divergence-kernel"
    scheme: str = "expanded"
    traces: str = "probe"
    solver: str = "fused"
    differentiable: bool = False
    chunk_size: int | None = None
    progress: bool | None = False
    tolerance: float = TOLERANCE
    keeps_grid: bool = False  # a given grid ends at the coefficients' breaks already
    memory: StepMemory = field(default_factory=StepMemory)

    @contextmanager
    def torch_modes(self, device: torch.device) -> Iterator[None]:
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()), differentiable_kernels(device):
            yield

    def call(
        self,
        x0: Tensor,
        t: Times,
        score0: InitialScore,
        generator: torch.Generator | None,
        t0: float = 0.0,
        grid: Times | None = None,
        context: Tensor | None = None,
        *,
        antithetic: bool = False,
        needs_start_score: bool = True,
    ) -> "Call":
        """Check the arguments of `ScoreEstimator.forward`."""
        t0 = check_number("t0", t0)
        outputs = as_times("t", t, t0)
        check_states(x0, returned=2 * (1 + antithetic) * outputs.numel())
        context = as_context(context, x0, self.sde)
        with self.torch_modes(x0.device):
            nu0 = as_initial_score(score0, x0 if self.differentiable else x0.detach())
        if not self.differentiable:
            x0, nu0, context = x0.detach(), *(None if part is None else part.detach() for part in (nu0, context))
        if needs_start_score and nu0 is None and outputs.min() == t0:
            raise DivkerError(
                f"Expected times after the start, where the score is unknown, but got t = {t0:g}. Try later times, or "
                "giving score0."
            )
        if grid is not None:
            times = merged_grid(t0, outputs.reshape(-1), as_times("grid", grid, t0).reshape(-1))
        elif self.dt is None:
            times = even_grid(t0, outputs.reshape(-1), (float(outputs.max()) - t0) / _PROVISIONAL_STEPS or 1.0)
        else:
            times = even_grid(t0, outputs.reshape(-1), check_number("the step dt", self.dt, above=0))
        chooses = grid is None and self.dt is None and len(times) > 1
        return Call(self, x0, nu0, context, outputs, times, draw_seed(generator), antithetic, chooses)


@dataclass(frozen=True)
class Call:
    settings: Settings
    x0: Tensor  # (B, *event)
    nu0: Tensor | None  # (B, M)
    context: Tensor | None
    outputs: Tensor  # the times asked for, with no axis or one
    times: Tensor  # the grid, from t0 on
    seed: int
    antithetic: bool = False
    chooses_steps: bool = False  # then `times` are provisional
    parameters: int = 0  # trailing coordinates that are changes of the context
    checks_dtype: bool = False
    varies_context: bool = False  # the steps must suit the derivatives in the context too

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @property
    def dt(self) -> float:
        """The longest step."""
        return float(self.times.diff().max()) if len(self.times) > 1 else self.settings.dt or EULER_DT


Run = Callable[[Call], tuple[Tensor, Tensor]]  # gives states, and what belongs to them


def run_precisely(call: Call, run: Run) -> list[Tensor]:
    """`run(call)`, in float64 if the dtype of x0 is too narrow. The result has the dtype of x0."""

    def attempt(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        def cast(part: Tensor | None) -> Tensor | None:
            return part.to(dtype) if part is not None and part.is_floating_point() else part

        wide = replace(call, x0=call.x0.to(dtype), nu0=cast(call.nu0), context=cast(call.context), checks_dtype=True)
        for name, values in (("x0", wide.x0), ("the context", wide.context)):
            if values is not None and values.is_floating_point():
                check_range(name, values.reshape(len(values), -1))
        return run(wide)

    found = in_enough_precision(attempt, call.x0.dtype)
    return narrowed(*found, dtype=call.x0.dtype, event_size=call.x0[0].numel())


def checked_step(
    dt: float | None, scheme: str | None, tolerance: float | None, needs_euler: bool = False, euler_dt: float = EULER_DT
) -> float | None:
    """The step that these arguments stand for; None if the steps are to be chosen."""
    is_euler = needs_euler or (scheme is not None and SCHEMES.get(scheme, Euler).order == 1)
    if tolerance is not None:
        if not _TIGHTEST <= check_number("tolerance", tolerance) <= _LOOSEST:
            raise DivkerError(
                f"Expected a tolerance from {_TIGHTEST:g} to {_LOOSEST:g}, but got {tolerance!r}. Try 0.01 for 1%."
            )
        if dt is not None or is_euler:
            raise DivkerError(
                "Expected a tolerance or given steps, but got both: a dt, a grid, an Euler scheme, "
                "formula='kernel' and solver='torchsde' each fix the steps. Try leaving those out, or the tolerance."
            )
    return check_number("the step dt", dt, above=0) if dt is not None else euler_dt if is_euler else None
