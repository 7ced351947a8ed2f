"""The checked arguments of one call of the estimator, and the choice of the dtype in which it runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from divker_torch.alpha import Schedule
from divker_torch.systems.precision import check_range, in_enough_precision, narrowed
from divker_torch.systems.sde import SDE


@dataclass(frozen=True)
class Call:
    sde: SDE
    schedule: Schedule
    x0: Tensor  # (B, *event)
    nu0: Tensor | None  # (B, M)
    context: Tensor | None
    outputs: Tensor  # the times asked for, with no axis or one
    times: Tensor  # the grid, from t0 on
    dt: float  # its longest step
    seed: int
    antithetic: bool = False
    parameters: int = 0  # trailing coordinates that are changes of the context
    checks_dtype: bool = True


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
