"""How far the law of coarse trial paths is from that of fine ones. Rows i and n + i are the two orders of one path."""

import torch
from torch import Tensor

from divker_torch.solvers.accuracy.marginals import Marginals, directions

_SIGNIFICANT = 4.0  # standard errors. In chaos the derivatives of single paths are all noise
# A sensitivity that has all but cancelled cannot be right to a share of itself. It counts as at least these shares of
# how far single paths move: now, and at the most so far.
_OF_PATHS, _OF_EARLIER = 0.1, 1e-3


def score_gap(coarse: Tensor, fine: Tensor) -> float:
    """The relative distance between their scores, in the worst direction found. Both are float64."""
    varies = fine.std(0) > 0
    coarse = coarse[:, varies]
    fine = fine[:, varies]
    if not varies.any():
        return 0.0
    axes = directions(fine.chunk(2)[0], _paired(coarse - fine))
    fit = Marginals(fine.chunk(2)[0] @ axes, tails=True)
    terms = _paired(fit.terms(coarse @ axes) - fit.terms(fine @ axes))
    squares = (terms.mean(0).square() - terms.var(0) / len(terms)).clamp(min=0)  # less what sampling adds
    return float((squares.sum(1).sqrt() / fit.norm).nan_to_num(0).max())


def sensitivity_gap(coarse: Tensor, d_coarse: Tensor, fine: Tensor, d_fine: Tensor, left: float) -> float:
    """The same for `∂ log h / ∂θ`, from the states and their derivatives in θ, of which the share `left` remains.

    Along an orthonormal φ(u), that sensitivity has the coefficient `∂E[φ]/∂θ = E[φ' ∂u/∂θ]`.
    """
    varies = fine.std(0) > 0
    if not (varies.any() and left):
        return 0.0
    coarse, d_coarse, fine, d_fine = (part[:, varies].cpu().double() for part in (coarse, d_coarse, fine, d_fine))
    one = fine.chunk(2)[0]
    axes = torch.cat([directions(one, _paired(change)) for change in (d_coarse - d_fine, d_fine)], 1)
    fit = Marginals(one @ axes)
    moves = [dx @ axes / fit.spread for dx in (d_coarse, d_fine)]
    rough, exact = (
        _paired(fit.basis(x @ axes)[1] * du[..., None]) for x, du in zip((coarse, fine), moves, strict=True)
    )
    square = (rough - exact).mean(0).square()
    variance = (rough - exact).var(0) / len(exact)
    squares = torch.where(square > _SIGNIFICANT**2 * variance, square - variance, 0)
    least = float(moves[1].square().mean(0).sqrt().max()) * max(_OF_PATHS, _OF_EARLIER / left)
    return float((squares.sum(1).max().sqrt() / exact.mean(0).norm(dim=1).max().clamp(min=least)).nan_to_num(0))


def _paired(values: Tensor) -> Tensor:
    return torch.add(*values.chunk(2)) / 2
