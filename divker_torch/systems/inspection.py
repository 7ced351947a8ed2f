"""Checks a user's coefficients once, on a few rows, before any path is simulated."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import BaseTorchFunctionMode

from divker_torch.errors import DivkerError, KinkWarning
from divker_torch.systems.calculus import Field, linearise, second_sweep
from divker_torch.systems.recording import SWITCH, Recorder
from divker_torch.systems.sde import SDE, FlatSDE

_JUMPS = {"sign", "sgn", "floor", "ceil", "round", "trunc", "frac", "remainder", "fmod", "heaviside", "floor_divide"}
_KINKS = _JUMPS | {
    *("relu", "leaky_relu", "prelu_kernel", "selu", "threshold", "hardtanh", "hardswish", "hardsigmoid"),
    *("hardshrink", "softshrink", "abs", "clamp", "clamp_min", "clamp_max", "copysign"),
    *("maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin", "sort", "topk", "median"),
    *("max_pool2d_with_indices", "max_pool3d_with_indices", "adaptive_max_pool2d"),
}
_DENSE = {"mm", "addmm", "bmm", "baddbmm", "mv", "convolution"}


@dataclass(frozen=True)
class Inspection:
    system: FlatSDE
    sample: Tensor  # the rows that were used, (b, M)
    fingerprint: Hashable
    traceable: bool
    column_major: bool  # whether the paths should lie along the fast axis of memory


@contextmanager
def differentiable_kernels(device: torch.device) -> Iterator[None]:
    """Full precision, and the attention kernel that has a second derivative."""
    with torch.autocast(device.type, enabled=False), sdpa_kernel(SDPBackend.MATH):
        yield


def record(fn: Callable[..., Tensor], x: Tensor, *others: Tensor) -> tuple[Tensor, Recorder]:
    """Run `fn(*others, x)` under a recorder, with the same outcome in every grad mode."""
    # A torch function mode turns off the fused inference paths that would hide a layer's operations.
    with torch.inference_mode(False), torch.no_grad(), BaseTorchFunctionMode():
        x, *rest = (tensor.clone() for tensor in (x, *others))
        with Recorder(x, *rest) as recorder:
            return fn(*rest, x), recorder


def inspect(sde: SDE, t: Tensor, x: Tensor, *, derivatives: int) -> Inspection:
    """Check `sde` at the states `x`, `(B, *event)`, for a formula that takes this many derivatives of it."""
    system = FlatSDE(sde, tuple(x.shape[1:]))
    sample = _sample_rows(x)
    # Start points are often special (all zero, all equal); structure shows at generic ones.
    wobble = torch.arange(1, sample.numel() + 1).to(sample).sin().view_as(sample)
    nudge = 0.01 * wobble * torch.where(sample == 0, 1.0, sample)
    generic = sample + 5 * nudge
    with _explained("diffusion", x, sample):
        sigma, diffusion = record(system.sigma, sample, t)
        system.additive = not diffusion.depends_on_x(sigma)
        _check_derivatives("diffusion", partial(system.sigma, t), generic, nudge, derivatives)
        system.noise.calibrate(partial(system.sigma, t), generic)
    with _explained("drift", x, sample):
        F, drift = record(system.F, sample, t)
        _check_derivatives("drift", partial(system.F, t), generic, nudge, derivatives)
    if sigma.isfinite().all() and (fault := system.noise.fault(sigma)):
        raise DivkerError(f"At t = {float(t):.6g}, {fault}.")
    operations = {"drift": drift.operations_between_x_and(F), "diffusion": diffusion.operations_between_x_and(sigma)}
    for name, applied in operations.items():
        _warn_of_kinks(name, applied, derivatives)
    return Inspection(
        system,
        sample,
        fingerprint=(sde.noise, system.event, x.dtype, x.device, *drift.fingerprint, *diffusion.fingerprint),
        traceable=not (drift.reads_values or diffusion.reads_values),
        column_major=sigma.ndim == 2 and _suits_columns(sample.shape[1], operations["drift"] | operations["diffusion"]),
    )


def _suits_columns(M: int, operations: frozenset[str]) -> bool:
    """Matrix products want rows. So do long states, unless they are rolled, which does not vectorise along a row."""
    return not _DENSE & operations and (1 < M < 128 or "roll" in operations)


def _sample_rows(x: Tensor) -> Tensor:
    """A batch whose size matches no axis of the state, so that a wrong broadcast cannot pass."""
    flat = x.detach().flatten(1)
    size = next(b for b in (5, 7, 11, 13, 17, 19, 23) if b not in (*x.shape[1:], flat.shape[1]))
    return flat[torch.linspace(0, len(flat) - 1, size, dtype=torch.float64).long()].contiguous()


@contextmanager
def _explained(name: str, x: Tensor, sample: Tensor) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, TypeError, IndexError) as error:
        raise DivkerError(
            f"The {name} could not be evaluated and differentiated on a trial batch of shape "
            f"{(len(sample), *x.shape[1:])} and dtype {x.dtype}: {str(error).splitlines()[0]} "
            f"It must be a function of (t, x) that takes any batch size, leaves x unchanged and uses torch operations "
            "with second derivatives: torch.func.grad in place of torch.autograd.grad, differences in place of "
            "cdist, no NumPy."
        ) from error


def _check_derivatives(name: str, fn: Field, x: Tensor, nudge: Tensor, derivatives: int) -> None:
    value, pull = linearise(fn, x)
    first_row = torch.zeros_like(value)
    first_row[0] = torch.arange(1, value[0].numel() + 1).view_as(value[0])
    if pull(first_row)[1:].nan_to_num(0.0).any():
        raise DivkerError(
            f"The {name} of one path depends on other paths of the batch, but each row must be treated on its own. "
            "Reduce over the state's axes only, as in x.sum(1) rather than x.sum() or x.mean(0)."
        )
    if derivatives and _hides_its_slope(fn, x, nudge, value, pull):
        raise DivkerError(
            f"Autodiff of the {name} disagrees with finite differences, so the score would be wrong. Remove any "
            "detach(), .data or torch.no_grad() that x passes through."
        )
    if derivatives > 1:  # fails here, with an explanation, if an operation has no second derivative
        second_sweep(fn, x, first_row, first_row, x)


def _hides_its_slope(fn: Field, x: Tensor, nudge: Tensor, value: Tensor, pull: Field) -> bool:
    """Whether, on most rows, two finite differences agree with each other, clear of rounding, but not with autodiff."""
    coarse, fine = (((fn(x + h * nudge) - fn(x - h * nudge)) / (2 * h)).flatten(1) for h in (1, 0.25))
    size = fine.norm(dim=1)
    rounding = 300 * torch.finfo(x.dtype).eps * value.flatten(1).norm(dim=1)
    settled = ((coarse - fine).norm(dim=1) < 0.01 * size) & (size > rounding)
    differs = ((pull(fine.view(value.shape)) * nudge).sum(1) - size**2).abs() > 0.05 * size**2
    return bool(2 * (settled & differs).sum() > len(x))


def _warn_of_kinks(name: str, applied: frozenset[str], derivatives: int) -> None:
    if derivatives > 1:
        found = {operation for operation in applied if operation in _KINKS or operation.startswith(SWITCH)}
    else:
        found = _JUMPS & applied if derivatives else set()
    if found:
        warnings.warn(
            f"The {name} applies {', '.join(sorted(found))} to x. Autodiff misses what happens at a kink or jump, so "
            "the score is biased if paths cross it. Use a smooth form (softplus, SiLU, tanh, sqrt(x² + ε)); or, with "
            "additive noise and a continuous drift, formula='kernel'. If no path reaches the kink, filter out "
            "divker_torch.KinkWarning.",
            KinkWarning,
            stacklevel=2,
        )
