"""Averages of score samples, each with its standard error. The paths must be independent."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.errors import DivkerError, check_number


class Estimate(NamedTuple):
    value: Tensor
    error: Tensor  # one standard error


class BinScores(NamedTuple):
    value: Tensor  # (points, *event)
    error: Tensor
    paths: Tensor  # (points,): how many fell in each bin


def mean_and_error(samples: Tensor) -> Estimate:
    """Over the first axis, accumulated in float64."""
    if len(samples) < 2:
        raise DivkerError(f"Expected at least 2 paths for a standard error, but got {len(samples)}. Try more paths.")
    std, mean = torch.std_mean(samples.cpu().double(), 0)
    return Estimate(mean.to(samples), (std / len(samples) ** 0.5).to(samples))


def bin_scores(x: Tensor, nu: Tensor, points: Tensor | Sequence[float], width: float) -> BinScores:
    """Estimate the score at some points, as the mean of ν over the paths that end near each.

    Args:
        x: the states of B independent paths, `(B, *event)`.
        nu: their score samples, of the same shape.
        points: the centres of P bins, `(P, *event)`, or `(P,)` for one coordinate.
        width: the side of each bin, which is a box.

    Returns:
        The means `value` and their standard `error`, each `(P, *event)`, and the number of `paths` in each bin, `(P,)`.
    """
    half = check_number("width", width, above=0) / 2
    centres = torch.as_tensor(points).to(x)
    if x.ndim < 2 or nu.shape != x.shape or not centres.ndim or centres[0].numel() != x[0].numel():
        raise DivkerError(
            f"Expected x, nu and points of shapes (B, *event), (B, *event) and (P, *event), but got {tuple(x.shape)}, "
            f"{tuple(nu.shape)} and {tuple(centres.shape)}. Try one time at a time."
        )
    estimates = []
    counts = []
    for centre in centres.reshape(len(centres), -1):
        offset = x.flatten(1) - centre
        inside = nu[((-half <= offset) & (offset < half)).all(1)]
        if len(inside) < 2:
            raise DivkerError(
                f"Expected at least 2 paths in each bin, but only {len(inside)} end in that at {centre.tolist()}. Try "
                "wider bins or more paths."
            )
        estimates.append(mean_and_error(inside))
        counts.append(len(inside))
    value, error = (torch.stack(column) for column in zip(*estimates, strict=True))
    return BinScores(value, error, torch.tensor(counts, device=x.device))


def linear_response(phi: Tensor, nu: Tensor, v: Tensor | Sequence[float]) -> Estimate:
    """Estimate `E[Φ ν·v]`, the derivative of `E[Φ(x − γv)]` at γ = 0, for an observable Φ that need not be smooth.

    As `E[ν] = 0`, Φ is centred first, which keeps the mean and can cut the error tenfold.

    Args:
        phi: the values Φ(x) on B independent paths, `(B,)`.
        nu: their score samples, `(B, *event)`.
        v: one constant direction, of the shape `event`.

    Returns:
        The estimate's `value` and its standard `error`.
    """
    direction = torch.as_tensor(v).to(nu)
    if phi.shape not in (nu.shape[:1], (len(nu), 1)) or direction.shape != nu.shape[1:]:
        raise DivkerError(
            f"Expected phi, nu and v of shapes (B,), (B, *event) and event, but got {tuple(phi.shape)}, "
            f"{tuple(nu.shape)} and {tuple(direction.shape)}. Try one time and one direction at a time."
        )
    along = (nu * direction).flatten(1).sum(1)
    # Centring by the sample's own mean shrinks the product by (B − 1)/B.
    return mean_and_error((phi - phi.mean()).flatten() * along * (len(nu) / max(len(nu) - 1, 1)))
