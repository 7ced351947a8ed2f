"""The checked arguments of one call of the estimator, and the audit of the coefficients on them."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from divker_torch.compiler.acceleration import CompilePolicy
from divker_torch.errors import DivkerError
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.schemes import Scheme
from divker_torch.systems.inspection import Inspection, inspect_rounded
from divker_torch.systems.kernels import differentiable_kernels
from divker_torch.systems.precision import check_range, check_system
from divker_torch.systems.sde import SDE

EULER_DT = 0.002  # the default for Euler steps
TRY_THE_DEFAULT = "Try the default formula, which takes any noise."


@dataclass(frozen=True)
class Settings:
    """What a call takes from its `ScoreEstimator`, whose docstring explains each field."""

    sde: SDE
    schedule: Schedule
    scheme: Scheme
    compile: CompilePolicy
    solver: str
    differentiable: bool
    chunk_size: int | None
    progress: bool | None

    @contextmanager
    def torch_modes(self, device: torch.device) -> Iterator[None]:
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()), differentiable_kernels(device):
            yield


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
    chooses_steps: bool = False  # `times` are provisional until those are settled
    parameters: int = 0  # trailing coordinates that are changes of the context
    checks_dtype: bool = False
    varies_context: bool = False  # the steps must suit the derivatives in the context too

    @property
    def span(self) -> tuple[float, float]:
        return float(self.times[0]), float(self.times[-1])

    @property
    def dt(self) -> float:
        """The longest step."""
        return float(self.times.diff().max()) if len(self.times) > 1 else EULER_DT

    @contextmanager
    def running(self) -> Iterator[Progress]:
        with self.settings.torch_modes(self.x0.device), closing(Progress(self.settings.progress)) as progress:
            yield progress

    def to(self, dtype: torch.dtype) -> "Call":
        """In that dtype, which from here on is checked for being `TooNarrow`."""
        x0 = self.x0.to(dtype)
        check_range("x0", x0.flatten(1))
        nu0 = None if self.nu0 is None else self.nu0.to(dtype)
        context = self.context
        if context is not None and context.is_floating_point():
            context = context.to(dtype)
            check_range("the context", context.reshape(len(context), -1))
        return replace(self, x0=x0, nu0=nu0, context=context, checks_dtype=True)


def audit(call: Call) -> Inspection:
    """Inspect the coefficients on the call's grid, and refuse those that its scheme or its solver cannot take."""
    settings = call.settings
    scheme = settings.scheme
    inspection = inspect_rounded(
        settings.sde,
        scheme.sampled_times(call.times),
        call.x0,
        span=call.span,
        derivatives=1 if scheme.kernel_alone else 1 + scheme.order,
        dt=call.dt * scheme.blur,
        context=call.context,
        takes_kinks=scheme.takes_kinks,
        parameters=call.parameters,
    )
    system = inspection.system
    if call.checks_dtype:
        check_system(system, call.times, inspection.sample, call.x0.flatten(1))
    if scheme.kernel_alone and not (system.invertible and system.additive):
        raise DivkerError(
            "Expected additive noise that is positive or invertible for formula='kernel', but this diffusion is "
            f"computed from x, or is degenerate. {TRY_THE_DEFAULT}"
        )
    if system.space.ends_steps and (scheme.kernel_alone or settings.solver != "fused"):
        named = "formula='kernel'" if scheme.kernel_alone else f"solver={settings.solver!r}"
        raise DivkerError(
            f"Expected the default formula and solver for walls, angles or a sphere, but got {named}. Try leaving it "
            "out."
        )
    return inspection
