"""Finds where a coefficient is not smooth: kinks from its operations, and jumps from its values too."""

import warnings

import torch
from torch import Tensor

from divker_torch.errors import KinkWarning
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.recording import SWITCH
from divker_torch.systems.units import jitter

JUMPS = {"sign", "floor", "ceil", "round", "trunc", "frac", "remainder", "fmod", "heaviside", "floor_divide"}
_KINKS = {
    *("relu", "leaky_relu", "prelu_kernel", "selu", "threshold", "hardtanh", "hardswish", "hardsigmoid"),
    *("hardshrink", "softshrink", "abs", "sgn", "clamp", "clamp_min", "clamp_max", "copysign", "atan2", "angle"),
    *("maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin", "aminmax", "cummax", "cummin"),
    *("sort", "topk", "median", "nanmedian", "kthvalue", "grid_sampler_2d", "grid_sampler_3d", "renorm"),
    *("max_pool2d_with_indices", "max_pool3d_with_indices", "adaptive_max_pool2d", "adaptive_max_pool3d"),
}
# These have one continuous derivative, which is enough until a force is their gradient.
_KINKED_GRADIENTS = {"elu", "celu", "huber_loss", "smooth_l1_loss"}
_SEGMENTS = 192  # between random pairs of paths; a jump that a few percent of them cross is then found
_CUTS, _ROUNDS = 8, 5  # the last piece is 3e-5 of its segment, which float32 still resolves
_STEADY = 0.4  # the change of log size in a round below which it is a jump; at a kink that is log 8
_SMALLEST_JUMP = 1e-3  # relative to the drift; less could be rounding
_PARAMETER_SHIFT = 0.01  # of a parameter's scale


def rough(operations: frozenset[str]) -> set[str]:
    """Those of the operations that may leave a kink or a jump."""
    known = JUMPS | _KINKS | {f"{name}_backward" for name in _KINKS | _KINKED_GRADIENTS}
    return {name for name in operations if name in known or name.startswith(SWITCH)}


def warn_of(name: str, operations: set[str], jump: bool) -> None:
    warnings.warn(
        f"The {name} applies {', '.join(sorted(operations))} to x{', and jumps' * jump}. Autodiff misses what happens "
        f"at {'a jump' if jump else 'this kink'}, so the score is biased if paths cross it. Use a smooth form "
        "(softplus, tanh, sqrt(x² + ε)); a kink in the drift alone is no trouble for ScoreEstimator's default scheme. "
        "If no path gets there, filter out divker_torch.KinkWarning.",
        KinkWarning,
        stacklevel=3,
    )


def jumps(system: FlatSDE, t: Tensor, here: Tensor, there: Tensor, spread: Tensor) -> bool:
    """Whether the drift jumps between rows of `here` and rows of `there`. `where(x > 0, a, b)` may or may not.

    Each segment is cut up, and the piece whose change stands out is kept. Across a kink the change then shrinks with
    the piece, across a pole it grows, and across a jump it stays. Coordinates are compared in units of `spread`.
    """
    first, second = torch.randint(len(here), (2, _SEGMENTS), generator=torch.Generator().manual_seed(0))
    start, end, rows = here[first], there[second], torch.arange(_SEGMENTS)
    if system.parameters:  # they are the same on all paths, but may sit right on a threshold
        shift = _PARAMETER_SHIFT * jitter(start)
        shift[:, : -system.parameters] = 0
        start, end = start - shift, end + shift.roll(1, 0)
    system = system.of_rows(first.repeat(_CUTS + 1))
    cuts, sizes, scales = torch.linspace(0, 1, _CUTS + 1).to(start)[:, None, None], [], []
    for _ in range(_ROUNDS):
        points = torch.lerp(start, end, cuts)
        values = system.F(t, points.flatten(0, 1)).reshape(points.shape) / spread
        changes = values.diff(dim=0)
        size, piece = (changes - changes.median(0).values).abs().amax(2).max(0)
        sizes.append(size)
        scales.append(values.abs().amax((0, 2)))
        start, end = points[piece, rows], points[piece + 1, rows]
    steady = (torch.stack(sizes[-3:-1]) / sizes[-1]).log().abs().amax(0) < _STEADY
    return bool((steady & (sizes[-1] > _SMALLEST_JUMP * scales[0])).any())
