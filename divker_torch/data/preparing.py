"""Makes a table that has been read ready for training: what is left out, and in which order levels go."""

import re

import torch
from torch import Tensor

from divker_torch.data.dataset import Dataset, number_classes
from divker_torch.errors import DivkerError, notify
from divker_torch.reader.layout import YEARS
from divker_torch.reader.table import Table

_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|uid|key|no\.?|nr\.?|number|idx))|.*[a-z](Id|ID)")
_FEWEST_ROWS, _SAMPLED = 20, 1000  # fewer distinct integers may be chance; so many show whether a column is whole
_DENSE = 1.1  # distinct integers that span no more than this times their number are a numbering
# Of the rows, the numeric columns, and the other categories and their levels, by which levels are put in order.
_ORDERING_ROWS, _ORDERING_COLUMNS, _ORDERING_LEVELS = 20_000, 64, 32
_LEAST_SPREAD = 0.1  # so that a rare level of another category does not count for more than a column
_ALL_BUT_NAMED = 0.95  # of a column's variance, explained by the level


def from_table(table: Table, scaling: str = "table", chosen: bool = False) -> Dataset:
    """Gaps stay, as NaN. `chosen` says that the user named the columns, so that none is left out."""
    values, columns, names = table.values, table.columns, table.labels
    empty = values.isnan().all(1)
    unlabelled = torch.tensor([not name for name in names]) & ~empty if names else torch.zeros_like(empty)
    if unlabelled.any():
        notify(f"Left out {int(unlabelled.sum())} of {len(values)} rows, which have no label.")
    if (dropped := empty | unlabelled).any():
        values, names = values[~dropped], names and [name for name, out in zip(names, dropped, strict=True) if not out]
    if len(bare := values.isnan().all(0).nonzero()[:, 0]) and len(values):
        raise DivkerError(
            f"Expected some values, but column {columns[bare[0]]!r} is empty in every row. Try leaving it out with "
            "columns=."
        )
    kept = [k for k, name in enumerate(columns) if name in table.levels or _keep(name, values[:, k], chosen)]
    if 0 < len(kept) < len(columns):
        values, columns = values[:, kept], [columns[k] for k in kept]
    levels = dict(table.levels)
    for name in levels:
        k = columns.index(name)
        order = _order(values[:_ORDERING_ROWS], k, len(levels[name]), [columns.index(other) for other in levels])
        seen = ~values[:, k].isnan()
        values[seen, k] = order.argsort()[values[seen, k].long()].to(values)
        levels[name] = [levels[name][level] for level in order]
    labels, classes = (None, []) if names is None else number_classes(names)
    return Dataset(values, scaling, columns, labels, classes, levels=levels, label_name=table.label_name or "label")


def _keep(name: str, column: Tensor, chosen: bool) -> bool:
    if len(column) < _FEWEST_ROWS or not (column[:_SAMPLED] % 1 == 0).all() or len(column.unique()) < len(column):
        return True
    if _IDENTIFIER.fullmatch(name) and not chosen:
        notify(f"Left out the column {name!r}, which looks like an identifier. To model it, name it in columns=.")
        return False
    are_years = YEARS[0] < column.min() < column.max() < YEARS[1]
    if _IDENTIFIER.fullmatch(name) or (column.max() - column.min() < _DENSE * len(column) and not are_years):
        notify(f"Column {name!r} looks like an identifier, and samples will repeat it. Leave it out with columns=.")
    return True


def _order(values: Tensor, k: int, count: int, categories: list[int]) -> Tensor:
    """Levels that go with like values of the other columns become neighbours, so the network has less to learn."""
    rows = values[~values[:, k].isnan()]
    numeric = [column for column in range(rows.shape[1]) if column not in categories][:_ORDERING_COLUMNS]
    ranks = rows[:, numeric].nan_to_num(0).T.contiguous()
    others = [sum(torch.searchsorted(ranks.sort().values, ranks, right=side) for side in (False, True)).T.double()]  # type: ignore[union-attr]
    others += [
        (rows[:, [c]] == torch.arange(_ORDERING_LEVELS)).double() for c in categories[:_ORDERING_LEVELS] if c != k
    ]
    features = torch.cat(others, 1)
    if count <= 2 or len(rows) < 2 or not features.shape[1]:
        return torch.arange(count)
    features = (features - features.mean(0)) / features.std(0).clamp(min=_LEAST_SPREAD)
    member = (rows[:, [k]] == torch.arange(count)).double()
    shares, means = member.mean(0)[:, None], member.T @ features / member.sum(0).clamp(min=1)[:, None]
    explained = (shares * means**2).sum(0)[: len(numeric)]
    if len(explained) and explained.max() > _ALL_BUT_NAMED:
        return means[:, explained.argmax()].argsort(stable=True)
    along = means @ torch.linalg.svd(shares.sqrt() * means, full_matrices=False).Vh[0]
    return (along * along[0].sign()).argsort(stable=True)
