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
        raise DivkerError(f"A standard error needs at least 2 paths, but {len(samples)} came.")
    std, mean = torch.std_mean(samples.cpu().double(), 0)
    return Estimate(mean.to(samples), (std / len(samples) ** 0.5).to(samples))


def bin_scores(x: Tensor, nu: Tensor, points: Tensor | Sequence[float], width: float) -> BinScores:
    """The mean score in a box of side `width` around each point, as in the paper's figures.

    `x` and `nu` are `(B, *event)`, and `points` is `(P, *event)`, or `(P,)` for one coordinate.
    """
    half = check_number("width", width, above=0) / 2
    centres = torch.as_tensor(points).to(x)
    if x.ndim < 2 or nu.shape != x.shape or not centres.ndim or centres[0].numel() != x[0].numel():
        raise DivkerError(
            f"x, nu and points have shapes {tuple(x.shape)}, {tuple(nu.shape)} and {tuple(centres.shape)}, but "
            "(B, *event), (B, *event) and (P, *event) are expected. Pass one time at a time."
        )
    estimates, counts = [], []
    for centre in centres.reshape(len(centres), -1):
        offset = x.flatten(1) - centre
        inside = nu[((-half <= offset) & (offset < half)).all(1)]
        if len(inside) < 2:
            raise DivkerError(
                f"Only {len(inside)} paths end in the bin at {centre.tolist()}; at least 2 are needed. "
                "Widen the bins or add paths."
            )
        estimates.append(mean_and_error(inside))
        counts.append(len(inside))
    value, error = (torch.stack(column) for column in zip(*estimates, strict=True))
    return BinScores(value, error, torch.tensor(counts, device=x.device))


def linear_response(phi: Tensor, nu: Tensor, v: Tensor | Sequence[float]) -> Estimate:
    """`E[Φ ν·v]`: the derivative of `E[Φ(x − γv)]` at γ = 0.

    `phi` holds Φ(x), `(B,)`; `nu` is `(B, *event)`; `v` is one constant direction, `event`. As `E[ν] = 0`,
    Φ is centred first, which keeps the mean and can cut the error tenfold.
    """
    direction = torch.as_tensor(v).to(nu)
    if phi.shape not in (nu.shape[:1], (len(nu), 1)) or direction.shape != nu.shape[1:]:
        raise DivkerError(
            f"phi, nu and v have shapes {tuple(phi.shape)}, {tuple(nu.shape)} and {tuple(direction.shape)}, but "
            "(B,), (B, *event) and event are expected."
        )
    along = (nu * direction).flatten(1).sum(1)
    # Centring by the sample's own mean shrinks the product by (B − 1)/B.
    return mean_and_error((phi - phi.mean()).flatten() * along * (len(nu) / max(len(nu) - 1, 1)))
