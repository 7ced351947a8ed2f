"""The checked arguments of one call of the estimator, and the choice of the dtype in which it runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from divker_torch.alpha import Schedule
from divker_torch.compiler.acceleration import CompilePolicy
from divker_torch.errors import DivkerError, check_number
from divker_torch.estimator.coercion import InitialScore, as_context, as_initial_score
from divker_torch.limits import check_output_size
from divker_torch.paths.grid import Times, as_times, even_grid, merged_grid
from divker_torch.paths.randomness import draw_seed
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.precision import check_range, in_enough_precision, narrowed
from divker_torch.systems.sde import SDE, check_states


@dataclass(frozen=True)
class Settings:
    """What a `ScoreEstimator` is made with; its docstring explains each field."""

    sde: SDE
    schedule: Schedule
    dt: float = 0.002
    compile: CompilePolicy = field(default_factory=CompilePolicy)
    formula: str = "divergence-kernel"
    scheme: str = "expanded"
    traces: str = "probe"
    solver: str = "fused"
    differentiable: bool = False
    chunk_size: int | None = None
    progress: bool | None = False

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
        check_states(x0)
        t0, dt = check_number("t0", t0), check_number("the step dt", self.dt, above=0)
        outputs, context = as_times("t", t, t0), as_context(context, x0, self.sde)
        check_output_size(2 * outputs.numel() * x0.numel())
        with self.torch_modes(x0.device):
            nu0 = as_initial_score(score0, x0 if self.differentiable else x0.detach())
        if not self.differentiable:
            x0, nu0, context = x0.detach(), *(None if part is None else part.detach() for part in (nu0, context))
        if needs_start_score and nu0 is None and outputs.min() == t0:
            raise DivkerError(
                f"Expected times after the start, where the score is unknown, but got t = {t0:g}. Try later times, or "
                "giving score0."
            )
        if grid is None:
            times = even_grid(t0, outputs.reshape(-1), dt)
        else:
            times = merged_grid(t0, outputs.reshape(-1), as_times("grid", grid, t0).reshape(-1))
        longest = float(times.diff().max()) if len(times) > 1 else dt
        return Call(replace(self, dt=longest), x0, nu0, context, outputs, times, draw_seed(generator), antithetic)


@dataclass(frozen=True)
class Call:
    settings: Settings  # with the grid's longest step as dt
    x0: Tensor  # (B, *event)
    nu0: Tensor | None  # (B, M)
    context: Tensor | None
    outputs: Tensor  # the times asked for, with no axis or one
    times: Tensor  # the grid, from t0 on
    seed: int
    antithetic: bool = False
    parameters: int = 0  # trailing coordinates that are changes of the context
    checks_dtype: bool = False


Run = Callable[[Call], tuple[Tensor, Tensor]]  # gives states, and what belongs to them


def run_precisely(call: Call, run: Run) -> list[Tensor]:
    """`run(call)`, in float64 if the dtype of x0 is too narrow. The result has the dtype of x0."""

    def attempt(dtype: torch.dtype, checks: bool) -> tuple[Tensor, Tensor]:
        def cast(part: Tensor | None) -> Tensor | None:
            return part.to(dtype) if part is not None and part.is_floating_point() else part

        wide = replace(call, x0=call.x0.to(dtype), nu0=cast(call.nu0), context=cast(call.context), checks_dtype=checks)
        for name, values in (("x0", wide.x0), ("the context", wide.context)):
            if checks and values is not None and values.is_floating_point():
                check_range(name, values.reshape(len(values), -1))
        return run(wide)

    found = in_enough_precision(attempt, call.x0.dtype)
    return narrowed(*found, dtype=call.x0.dtype, event_size=call.x0[0].numel())
