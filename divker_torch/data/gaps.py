"""Fills the gaps of incomplete rows, so that training can use them.

Each gap takes the value of a row that a regression tree puts beside it. Such a value is a real one, so levels and
bounds are kept, and it is drawn rather than averaged, so spreads and dependences are too. It assumes that whether a
cell is missing depends on the row's other cells at most.
"""

import numpy as np
import torch
from torch import Tensor

_PREDICTORS, _DONORS, _LEAF, _SWEEPS = 12, 10_000, 5, 2


def completed(rows: Tensor, seed: int) -> Tensor:
    from sklearn.tree import DecisionTreeRegressor

    rng, x = np.random.default_rng(seed), rows.numpy().copy()
    gaps = np.isnan(x)
    gappy = np.flatnonzero(gaps.any(0))
    for k in gappy:
        x[gaps[:, k], k] = rng.choice(x[~gaps[:, k], k], gaps[:, k].sum())
    ranks = np.stack([np.searchsorted(np.sort(column), column) for column in x.T], 1).astype(np.float32)
    with np.errstate(all="ignore"):
        related = np.nan_to_num(np.abs(np.atleast_2d(np.corrcoef(ranks[:_DONORS].T))))
    np.fill_diagonal(related, -1)
    for k in np.tile(gappy, _SWEEPS) if x.shape[1] > 1 else ():
        donors, open_rows = rng.permutation(np.flatnonzero(~gaps[:, k]))[:_DONORS], np.flatnonzero(gaps[:, k])
        predictors = np.argsort(-related[k])[: min(_PREDICTORS, x.shape[1] - 1)]
        tree = DecisionTreeRegressor(min_samples_leaf=_LEAF, random_state=seed % 2**31)
        tree.fit(ranks[np.ix_(donors, predictors)], ranks[donors, k])
        leaves, wanted = (tree.apply(ranks[np.ix_(which, predictors)]) for which in (donors, open_rows))
        order = np.argsort(leaves, kind="stable")
        chosen = donors[
            order[rng.integers(*(np.searchsorted(leaves[order], wanted, side) for side in ("left", "right")))]
        ]
        x[open_rows, k], ranks[open_rows, k] = x[chosen, k], ranks[chosen, k]
    return torch.from_numpy(x)
