"""Finds how fine the detail of a sample is, and in which columns; and draws waves with which a network can see it.

The measure is what a histogram of one or two columns gains in leave-one-out log-likelihood when its cells are halved.
So detail counts only as far as the other rows predict it: a small table has little, whatever its law.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MOST_ROWS = 20_000
_MOST_COLUMNS = 24  # that are tried in pairs; those with the most detail of their own
_COARSEST, _HALVINGS = 1 / 8, 6  # in spreads: plain layers resolve cells of this size, and the finest are 1/512
_BITS = 13  # of a cell's number along one column, which so covers 16 spreads before it wraps round
_PRIOR_COUNTS = np.array([0.25, 1, 4, 16, 64])[:, None]  # of a cell; the best one is taken
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.02, 15  # nats a row, and over all rows; chance gives a few
_SMOOTH_MARGIN = 1.5  # smoothing widens broad bumps too, which takes up to a quarter off the gains that they share
_LOWEST_FREQUENCY = 2.0  # radians a spread; plain layers learn anything slower
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples fill a circle most evenly


class Detail(NamedTuple):
    """Halving the cells in these `columns` pays down to the size `cell`, and gains that many nats a row in all."""

    columns: tuple[int, ...]
    cell: float
    gain: float


def find_detail(
    x: Tensor, columns: list[int], generator: torch.Generator, smooth: Tensor | None = None
) -> tuple[list[Detail], float | None]:
    """The detail in these columns of the rows `x`, and the size of the finest, in spreads.

    A pair counts for what it has beyond a Gaussian copula, since plain layers learn a straight ridge however thin
    it is. The finest size counts such ridges too. What the rows `smooth` have as well does not count at all.
    """
    rows = x[:MOST_ROWS, columns].cpu().double().unique(dim=0)  # a repeated row would predict itself
    if len(rows) < 2:
        return [], None
    mean = rows.mean(0)
    spread = rows.std(0)
    rows = ((rows - mean) / spread).nan_to_num(0)
    least = max(_LEAST_GAIN, _LEAST_TOTAL_GAIN / len(rows))
    codes = _cell_codes(rows)
    others = (
        None if smooth is None else _cell_codes(((smooth[: len(rows), columns].cpu() - mean) / spread).nan_to_num(0))
    )

    def beyond_smooth(gain: np.ndarray, *group: int) -> np.ndarray:
        return gain if others is None else (gain - _SMOOTH_MARGIN * _gains(others[[*group]])).clip(min=0)

    gains: dict[tuple[int, ...], np.ndarray] = {(k,): beyond_smooth(_gains(codes[[k]]), k) for k in range(len(columns))}
    thin = list(gains.values())
    paired = sorted(range(len(columns)), key=lambda k: -gains[k,].sum())[:_MOST_COLUMNS]
    plain = _cell_codes(_gaussian_copula(rows[:, paired], generator))
    for (a, j), (b, k) in itertools.combinations(enumerate(paired), 2):
        gain = _gains(codes[[j, k]])
        thin.append(beyond_smooth(gain, j, k))
        if thin[-1].max() > least:
            gains[j, k] = np.minimum(thin[-1], gain - _gains(plain[[a, b]]))
    found = [
        Detail(tuple(columns[k] for k in group), cell, float(gain.sum()))
        for group, gain in gains.items()
        if (cell := _finest_cell(gain, least))
    ]
    return found, _finest_cell(np.max(thin, 0), least)


def draw_waves(details: list[Detail], x: Tensor, waves: int) -> Tensor:
    """Frequencies `(waves, M)` for rows like `x`.

    They are shared out by gain, and spread evenly in the logarithm up to one radian a cell.
    """
    ends = torch.tensor([detail.gain for detail in details]).cumsum(0)
    owners = torch.searchsorted(ends, (torch.arange(waves) + 0.5) / waves * ends[-1])
    frequencies = torch.zeros(waves, x.shape[1])
    for n, (columns, cell, _) in enumerate(details):
        own = (owners == n).nonzero()
        lengths = _LOWEST_FREQUENCY * (cell * _LOWEST_FREQUENCY) ** -((torch.arange(len(own)) + 0.5) / len(own))
        frequencies[own, torch.tensor(columns)] = lengths[:, None] * (_directions(len(own)) if columns[1:] else 1)
    return frequencies / x.std(0).cpu().clamp(min=1e-30)


def _directions(count: int) -> Tensor:
    """In a plane. Half lie along its two columns, so that all the rows at a threshold teach the same waves."""
    n = torch.arange(count)
    angles = math.pi * torch.where(n % 4 < 2, n % 2 / 2, n * _GOLDEN_RATIO)
    return torch.stack([angles.cos(), angles.sin()], 1)


def _finest_cell(gains: np.ndarray, least: float) -> float | None:
    return _COARSEST / 2 ** (1 + int(np.flatnonzero(gains > least)[-1])) if gains.max() > least else None


def _cell_codes(rows: Tensor) -> np.ndarray:
    """For each column, the numbers of the finest cells with a zero between their bits, so that two can interleave."""
    cells = (rows.T * (2**_HALVINGS / _COARSEST)).floor().long().numpy()
    return sum((cells >> bit & 1) << 2 * bit for bit in range(_BITS))  # type: ignore[return-value]


def _gains(columns: np.ndarray) -> np.ndarray:
    """Of each halving, from the coarsest on, for the codes of one column or of two."""
    codes = np.sort(columns[0] if len(columns) == 1 else columns[0] * 2 + columns[1])
    parts = 2 ** len(columns)

    def log_counts(halvings_left: int, prior: np.ndarray) -> np.ndarray:
        """The mean over rows of the logarithm of the other rows in their cell, plus the prior count."""
        starts = np.flatnonzero(np.diff(codes >> 2 * halvings_left, prepend=-1, append=-1))
        counts, cells = np.unique(np.diff(starts), return_counts=True)
        return np.log(counts - 1 + prior) @ (counts * cells) / len(codes)

    return np.array(
        [
            (log_counts(left, _PRIOR_COUNTS) - log_counts(left + 1, parts * _PRIOR_COUNTS)).max() + math.log(parts)
            for left in reversed(range(_HALVINGS))
        ]
    ).clip(min=0)


def _gaussian_copula(rows: Tensor, generator: torch.Generator) -> Tensor:
    """Rows with the same columns, reordered to have nothing in common but their correlations."""
    scores = torch.special.ndtri((rows.argsort(0).argsort(0) + 0.5).double() / len(rows))
    variances, axes = torch.linalg.eigh(scores.T @ scores)
    drawn = torch.randn(rows.shape, generator=generator, dtype=rows.dtype) @ (axes * variances.clamp(min=0).sqrt()).T
    return rows.sort(0).values.gather(0, drawn.argsort(0).argsort(0))
