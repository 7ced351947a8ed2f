"""One step of Newton's method for the O coefficients c of the noise that lead a path to O observed values."""

from typing import NamedTuple

import torch
from torch import Tensor


class NewtonStep(NamedTuple):
    miss: Tensor  # of the observed values, before the step
    slope: Tensor  # ∂miss/∂c, row after row
    log_det: Tensor  # of that slope; NaN at a fold
    c: Tensor  # after the step
    end: Tensor  # of the path after the step, to first order


def newton_step(
    columns: list[int], x: Tensor, D: Tensor, c: Tensor, error: Tensor, error_slope: Tensor, seen: Tensor, y: Tensor
) -> tuple[Tensor, ...]:
    """The parts of a `NewtonStep`, for paths that end at x with `D = ∂x/∂c`. All are `(B, ·)`, so it can be compiled.

    A value that is `seen` is that of one of the `columns` plus a measurement's error of `error + error_slope c`.
    """
    D, error_slope = D.unflatten(1, (len(columns), -1)), error_slope.unflatten(1, (len(columns), -1))
    miss = error + (error_slope * c[:, None]).sum(2) + seen * (torch.stack([x[:, k] for k in columns], 1) - y)
    slope = error_slope + seen[..., None] * torch.stack([D[..., k] for k in columns], 1)
    change, log_det = _solved(slope, miss)
    return miss, slope.flatten(1), log_det, c - change, x - (D * change[..., None]).sum(1)


def _solved(J: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """`J⁻¹v` and `log det J`, by elimination. J is nearly triangular, so it needs no pivoting; a fold gives NaN."""
    pivot = J[:, 0, :1]
    if v.shape[1] == 1:
        return v / pivot, pivot.log()
    row, first = J[:, 0, 1:] / pivot, v[:, :1] / pivot
    rest, log_det = _solved(J[:, 1:, 1:] - J[:, 1:, :1] * row[:, None], v[:, 1:] - J[:, 1:, 0] * first)
    return torch.cat([first - (row * rest).sum(1, keepdim=True), rest], 1), log_det + pivot.log()
