"""The regressions by which `Auto` fits one step. Tensors are `(2, folds, paths, ·)`: each path with ΔB and −ΔB."""

from collections.abc import Sequence

import torch
from torch import Tensor

_RIDGE, _GAIN_RIDGE = 1e-3, 1e-4  # relative; they keep the condition of the equations within float32
_TINY = 1e-30  # in place of a sum of 0
_WIDEST_REACH = 12  # steps on each side over which a fit is averaged, which cuts its noise to a fifth
_LIKE_NOISE = 2.0  # a ratio of variances


def fit_rates(
    features: Sequence[Tensor], carried: Tensor, kernel: Tensor, *, axes: tuple[int, ...], rising: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights of `a = w₀ + w₁f₁ + w₂f₂` that minimise `|carried − a (carried − kernel)|²` over `axes`.

    If `rising`, a may only rise with the contraction `−f₁` and with the variance f₂. Without an initial score ν starts
    huge, and a fit that falls to 0 far out lets the few paths there keep it: they show as spikes in a training's loss.
    """

    def total(values: Tensor) -> Tensor:
        # A pilot path that blows up is left out; if a returned path does too, that is reported.
        return values.nan_to_num(0, 0, 0).sum(axes, keepdim=True)

    gap = carried - kernel
    weight = gap * gap
    target = carried * gap
    mass = total(weight) + _TINY
    # Gram-Schmidt on the features, under the weights. The ridge silences a feature that does not vary.
    mean_1, mean_2 = (total(weight * feature) / mass for feature in features)
    f_1 = features[0] - mean_1
    f_2 = features[1] - mean_2
    norm_1 = total(weight * f_1 * f_1) + _RIDGE * mass * mean_1**2 + _TINY
    overlap = total(weight * f_1 * f_2) / norm_1
    rest = f_2 - overlap * f_1
    w_2 = total(target * rest) / (total(weight * rest * rest) + _RIDGE * mass * mean_2**2 + _TINY)
    w_2 = w_2.clamp(min=0) if rising else w_2
    w_1 = total(target * f_1) / norm_1 - w_2 * overlap
    w_1 = w_1.clamp(max=0) if rising else w_1
    return total(target) / mass - w_1 * mean_1 - w_2 * mean_2, w_1, w_2


def fit_gain(left: Tensor, r: Tensor, shrink: bool) -> Tensor:
    """The `(folds, K, M)` matrix W that minimises `|left + r W|²`.

    If `shrink`, it is shrunk by the share of it that sampling error would explain, and is mostly 0 if that is all.
    """
    finite = (left.sum((0, 3), keepdim=True) + r.sum((0, 3), keepdim=True)).isfinite()
    left = torch.where(finite, left, 0)
    r = torch.where(finite, r, 0)
    cross = (r.mT @ left).sum(0)
    square = (r.mT @ r).sum(0)
    if shrink:
        # A pair's product is that of the even parts plus that of the odd parts.
        r_parts, left_parts = (torch.stack([v[0] + v[1], v[0] - v[1]]).square() for v in (r, left))
        z_squared = cross.square() / ((r_parts.mT @ left_parts).sum(0) / 4 + _TINY)
        chance = 1 + 6 / cross.shape[-1]  # some standard deviations above the mean of z² where there is nothing
        cross = cross * (2 - 2 * chance / z_squared.mean((1, 2), keepdim=True)).clamp(0, 1)
    ridge = torch.diag_embed(_GAIN_RIDGE * square.diagonal(dim1=1, dim2=2) + _TINY)
    return -torch.linalg.solve_ex(square + ridge, cross)[0].nan_to_num(0, 0, 0)


def smoothed(tables: Tensor, dt: Tensor, levels: Tensor, pace: int) -> Tensor:
    """Average each step's fit with its neighbours'. The window widens by a step in every `pace`.

    α goes with the noise's variance, and one meant for other noise can be ruinous. So a window holds only steps with
    like `levels` of that, `(N, ·)`, and it stays centred.
    """
    n = torch.arange(len(dt), device=dt.device)
    reach = n // pace
    offsets = range(-_WIDEST_REACH, _WIDEST_REACH + 1)
    neighbours = [(n + offset).clamp(0, len(dt) - 1) for offset in offsets]
    for offset, neighbour in zip(offsets, neighbours, strict=True):
        unlike = levels.maximum(levels[neighbour]) > _LIKE_NOISE * levels.minimum(levels[neighbour])
        reach = reach.where(~unlike.any(1), reach.clamp(max=abs(offset) - 1))
    total = torch.zeros_like(tables)
    span = torch.zeros_like(dt)
    for offset, neighbour in zip(offsets, neighbours, strict=True):
        weight = dt[neighbour] * ((reach >= abs(offset)) & (neighbour == n + offset))
        total = total + weight[:, None, None] * tables[:, neighbour]
        span = span + weight
    return total / span[:, None, None]
