"""Grids with more steps: evenly, or towards the times at which the layers of kinks must be thin."""

import math

import numpy as np
import torch
from torch import Tensor

from divker_torch.solvers.accuracy.layers import Layer
from divker_torch.solvers.accuracy.trial import Judged

MOST_STEPS = 100_000
_LASTING = 0.15  # of the error of a drift's layer: what outlasts the layer, and so is left by steps long before


def refinement(error: float, aim: float, order: float, most: float) -> float:
    """The factor on the number of steps that brings an `error` of that order to the `aim`; but no more than `most`."""
    return float(min((error / aim) ** (1 / order), most))


def refined(times: Tensor, factors: np.ndarray, knots: Tensor) -> Tensor:
    """A grid through the `knots`, with about `factors[n]` steps in place of the n-th."""
    count = np.append(0, factors.cumsum())
    at_knots = np.interp(knots, times, count)
    ends = np.append(0, np.maximum(np.ceil(np.diff(at_knots) - 1e-6), 1).cumsum()).astype(int)
    found = np.interp(np.interp(np.arange(ends[-1] + 1), ends, at_knots), count, times)
    found[ends] = knots
    return torch.from_numpy(found)


def with_thin_layers(
    times: Tensor, knots: Tensor, outputs: Tensor, judged: dict[float, Judged], tolerance: float, grading: float
) -> tuple[Tensor, float]:
    """The `times` with steps that shrink towards each output; and the error that the layers then leave.

    A step there is the share `grading` of the time left. With 0 all steps are as short, but for the layers of σ.
    """
    ends = outputs.numpy()
    lasts = times.diff()[torch.searchsorted(times, outputs) - 1].tolist()
    verdicts = (next(verdict for time, verdict in judged.items() if time >= end) for end in ends)
    needs = [_needs(verdict, last, tolerance, grading > 0) for verdict, last in zip(verdicts, lasts, strict=True)]
    shortest, longest, errors = np.array(needs).T
    cuts = [times.numpy()]
    for begin, end, dt in zip([float(times[0]), *ends], ends, shortest, strict=False) if grading else ():
        count = math.ceil(math.log1p(grading * (end - begin) / dt) / grading)
        cuts.append(end - dt * np.expm1(np.arange(count) * grading) / grading)
    fine = np.unique(np.concatenate(cuts))
    middles = (fine[:-1] + fine[1:]) / 2
    following = np.searchsorted(ends, middles).clip(max=len(ends) - 1)
    allowed = np.minimum(shortest[following] + grading * (ends[following] - middles), longest[following])
    allowed = np.minimum(allowed, times.diff().numpy()[np.searchsorted(times[1:-1], middles)])
    factors = np.diff(fine) / allowed
    return refined(torch.from_numpy(fine), factors * min(1, 3 * MOST_STEPS / factors.sum()), knots), float(errors.max())


def _needs(verdict: Judged, last: float, tolerance: float, is_graded: bool) -> tuple[float, float, float]:
    """The last step before an output, the longest of the earlier ones, and the error that is then left."""
    drift, diffusion = (layer if layer and layer.error else None for layer in (verdict.of_drift, verdict.of_diffusion))
    thin = [layer for layer in (drift, diffusion if is_graded else None) if layer]
    lasting = [Layer(_LASTING * drift.error, drift.dt, drift.order)] if drift and is_graded else []
    each = tolerance / math.sqrt(len(thin + lasting) or 1)
    shortest = min([last, *(layer.step_for(each) for layer in thin)])
    longest = min([math.inf, *(layer.step_for(each) for layer in lasting)])
    left = [layer.after(shortest) for layer in thin] + [layer.after(min(last, longest)) for layer in lasting]
    return shortest, longest, math.hypot(*left)
