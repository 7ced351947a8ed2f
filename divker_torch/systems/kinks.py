"""Finds where a coefficient is not smooth. Its operations say where it may not be, and its values decide."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.systems.calculus import linearise
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.recording import SWITCH
from divker_torch.systems.units import jitter, spread_of

UNSEEN = "code that could not be recorded"
_JUMPS = {"sign", "floor", "ceil", "round", "trunc", "frac", "remainder", "fmod", "heaviside", "floor_divide"}
_KINKS = {
    *("relu", "leaky_relu", "prelu_kernel", "selu", "threshold", "hardtanh", "hardswish", "hardsigmoid"),
    *("hardshrink", "softshrink", "abs", "sgn", "clamp", "clamp_min", "clamp_max", "copysign", "atan2", "angle"),
    *("maximum", "minimum", "fmax", "fmin", "max", "min", "amax", "amin", "aminmax", "cummax", "cummin"),
    *("sort", "topk", "median", "nanmedian", "kthvalue", "grid_sampler_2d", "grid_sampler_3d", "renorm"),
    *("max_pool2d_with_indices", "max_pool3d_with_indices", "adaptive_max_pool2d", "adaptive_max_pool3d"),
}
_CONTINUOUS = {"relu", "leaky_relu", "abs", "clamp", "clamp_min", "clamp_max", "maximum", "minimum", "amax", "amin"}
# These have one continuous derivative, which is enough until a force is their gradient.
_KINKED_GRADIENTS = {"elu", "celu", "huber_loss", "smooth_l1_loss"}
_SEGMENTS = 192  # between pairs of paths. Half start from the outermost, so that a jump which few paths cross is found
_CUTS, _ROUNDS = 8, 5  # the last piece is 3e-5 of its segment, which float32 still resolves
_STEADY = 0.4  # the change of log size in a round below which it is a jump; at a kink that is log 8
_SMALLEST_JUMP = 1e-3  # relative to the values; less could be rounding
_PARAMETER_SHIFT = 0.01  # of a parameter's scale


def rough(operations: frozenset[str]) -> set[str]:
    """Those of the operations that may leave a kink or a jump."""
    known = {UNSEEN} | _JUMPS | _KINKS | {f"{name}_backward" for name in _KINKS | _KINKED_GRADIENTS}
    return {name for name in operations if name in known or name.startswith(SWITCH)}


class Suspect(NamedTuple):
    """A coefficient whose values, or whose slopes, must not jump where the paths go."""

    name: str
    operations: set[str]
    in_slope: bool = False
    pole_counts: bool = False  # as for the slope of `sqrt(abs(x))`


def suspects(name: str, operations: frozenset[str], slope_matters: bool) -> list[Suspect]:
    found = rough(operations)
    jumping = [Suspect(name, found - _CONTINUOUS)] if found - _CONTINUOUS else []
    return [*jumping, Suspect(name, found, in_slope=True)] if found and slope_matters else jumping


class Watch:
    """Refuses paths that cross a jump, or a kink that the formula cannot take. Autodiff misses what happens there."""

    def __init__(self, suspects: Sequence[Suspect]) -> None:
        self.suspects = suspects
        self._earlier: Tensor | None = None

    @torch.no_grad()
    def check(self, system: FlatSDE, t: Tensor, x: Tensor, is_start: bool = False) -> None:
        """Between the states `x` and those of the same paths at the last check."""
        if not self.suspects:
            return
        x, spread = x.detach(), spread_of(x, system.scale)
        earlier = x if is_start or self._earlier is None else self._earlier
        self._earlier = x
        for suspect in self.suspects:
            if _jumps(partial(_values, suspect, t, spread), system, x, earlier, suspect.pole_counts):
                raise _refusal(suspect, float(t))


def _refusal(suspect: Suspect, t: float) -> SimulationError:
    fault = "a kink" if suspect.in_slope else "a jump"
    if not suspect.in_slope:
        remedy = "a smooth switch, such as tanh(x / width) in place of sign(x)"
    elif suspect.name == "drift":
        remedy = "a smooth form such as softplus, or ScoreEstimator's default scheme, which takes such kinks"
    else:
        remedy = "a smooth form such as sqrt(x² + ε), or domain= if σ is defined only for some states"
    return SimulationError(
        f"Expected no {fault[2:]} in the {suspect.name} where the paths go, but by t = {t:.4g} they have met {fault}, "
        f"from {', '.join(sorted(suspect.operations))}. It would bias the result. Try {remedy}."
    )


def _values(suspect: Suspect, t: Tensor, spread: Tensor, system: FlatSDE, x: Tensor) -> Tensor:
    """In units of the `spread`, so that the coordinates can be compared."""

    def field(y: Tensor) -> Tensor:
        if suspect.name == "drift":
            return system.written_drift(t, y)
        return system.noise.apply(system.sigma(t, y), jitter(y.new_empty(system.channels)).expand(len(y), -1))

    if not suspect.in_slope:
        return field(x) / spread
    return linearise(field, x)[1]((jitter(spread) / spread).expand_as(x)) * spread


def _jumps(
    values_of: Callable[[FlatSDE, Tensor], Tensor], system: FlatSDE, here: Tensor, there: Tensor, pole_counts: bool
) -> bool:
    """Whether the values jump between rows of `here` and rows of `there`. `where(x > 0, a, b)` may or may not.

    Each segment is cut up, and the piece whose change stands out is kept. Across a kink the change then shrinks with
    the piece, across a pole it grows, and across a jump it stays.
    """
    generator = torch.Generator().manual_seed(0)
    rows = torch.arange(_SEGMENTS)
    first, second = (torch.randint(len(states), (_SEGMENTS,), generator=generator) for states in (here, there))
    outermost = torch.cat([here.argmin(0), here.argmax(0)]).cpu()
    first[::2] = outermost[torch.randint(len(outermost), (_SEGMENTS // 2,), generator=generator)]
    if system.context is not None and len(here) == len(there):
        # The states of a row with another context may be ones that this row never comes near.
        is_alike = (system.context[first] == system.context[second]).reshape(_SEGMENTS, -1).all(1).cpu()
        second = second.where(is_alike, first)
    start = here[first]
    end = there[second]
    if system.parameters:  # they are the same on all paths, but may sit right on a threshold
        shift = _PARAMETER_SHIFT * jitter(start)
        shift[:, : -system.parameters] = 0
        start = start - shift
        end = end + shift.roll(1, 0)
    system = system.of_rows(first.repeat(_CUTS + 1))
    cuts = torch.linspace(0, 1, _CUTS + 1).to(start)[:, None, None]
    sizes = []
    scales = []
    for _ in range(_ROUNDS):
        points = torch.lerp(start, end, cuts)
        values = values_of(system, points.flatten(0, 1)).reshape(points.shape).nan_to_num(0, 0, 0)
        changes = values.diff(dim=0)
        size, piece = (changes - changes.median(0).values).abs().amax(2).max(0)
        sizes.append(size)
        scales.append(values.abs().amax((0, 2)))
        start = points[piece, rows]
        end = points[piece + 1, rows]
    shrinking = (torch.stack(sizes[-3:-1]) / sizes[-1]).log()
    stays = (shrinking if pole_counts else shrinking.abs()).amax(0) < _STEADY
    return bool((stays & (sizes[-1] > _SMALLEST_JUMP * scales[0].maximum(scales[0].median()))).any())
