"""Fills the gaps of incomplete rows, so that training can use them.

Each gap takes the value of a row that a regression tree puts beside it. Such a value is a real one, so levels and
bounds are kept, and it is drawn rather than averaged, so spreads and dependences are too. It assumes that whether a
cell is missing depends on the row's other cells at most.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.dataset import Dataset
from divker_torch.errors import notify
from divker_torch.limits import Budget
from divker_torch.solvers.randomness import derive_seed

_PREDICTORS, _DONORS, _LEAF = 12, 10_000, 5  # of a tree: its columns, its rows, and the fewest rows in a leaf
_SWEEPS = 2  # the second takes the first one's values as predictors
_COPIES = Budget(2**19, 1, 8)  # a small table is filled several times, so that no one draw is memorised


def without_gaps(train: Dataset, heldout: Dataset, seed: tuple[int, ...]) -> tuple[Dataset, Dataset, Dataset]:
    """Both parts with their gaps filled, and the training rows several times over, filled differently."""
    if train.keeps_gaps or not (gaps := int(sum(part.rows.isnan().any(1).sum() for part in (train, heldout)))):
        return train, heldout, train
    notify(
        f"{gaps} rows have empty cells. They are used, with values drawn from the rows that are most like them, so "
        "samples have no gaps. With gaps='keep' (data.gaps=keep) they would have the data's."
    )
    rows = torch.cat([train.rows, heldout.rows])
    copies = _COPIES.rows(train.rows.numel())
    M = rows.shape[1]
    if train.given is not None and heldout.given is not None:  # or the filled values would not depend on it
        rows = torch.cat([rows, torch.cat([train.given, heldout.given]).to(rows)], 1)
    filled = [completed(rows, derive_seed(*seed, copy))[:, :M] for copy in range(copies)]
    pool = train.subset(torch.arange(train.size).repeat(copies))
    pool = replace(pool, values=torch.cat([rows[: train.size] for rows in filled]))
    return replace(train, values=filled[0][: train.size]), replace(heldout, values=filled[0][train.size :]), pool


def completed(rows: Tensor, seed: int) -> Tensor:
    from sklearn.tree import DecisionTreeRegressor

    rng = np.random.default_rng(seed)
    x = rows.numpy().copy()
    gaps = np.isnan(x)
    gappy = np.flatnonzero(gaps.any(0))
    for k in gappy:
        x[gaps[:, k], k] = rng.choice(x[~gaps[:, k], k], gaps[:, k].sum())
    ranks = np.stack([np.searchsorted(np.sort(column), column) for column in x.T], 1).astype(np.float32)
    with np.errstate(all="ignore"):
        related = np.nan_to_num(np.abs(np.atleast_2d(np.corrcoef(ranks[:_DONORS].T))))
    np.fill_diagonal(related, -1)
    for k in np.tile(gappy, _SWEEPS) if x.shape[1] > 1 else ():
        donors = rng.permutation(np.flatnonzero(~gaps[:, k]))[:_DONORS]
        open_rows = np.flatnonzero(gaps[:, k])
        predictors = np.argsort(-related[k])[: min(_PREDICTORS, x.shape[1] - 1)]
        tree = DecisionTreeRegressor(min_samples_leaf=_LEAF, random_state=seed % 2**31)
        tree.fit(ranks[np.ix_(donors, predictors)], ranks[donors, k])
        leaves, wanted = (tree.apply(ranks[np.ix_(which, predictors)]) for which in (donors, open_rows))
        order = np.argsort(leaves, kind="stable")
        chosen = donors[
            order[rng.integers(*(np.searchsorted(leaves[order], wanted, side) for side in ("left", "right")))]
        ]
        x[open_rows, k] = x[chosen, k]
        ranks[open_rows, k] = ranks[chosen, k]
    return torch.from_numpy(x)
