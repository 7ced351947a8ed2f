"""Makes a table that has been read ready for training: what is left out, and in which order levels go."""

import re

import torch
from torch import Tensor

from divker_torch.data.dataset import Dataset, number_classes
from divker_torch.reader.table import Table
from divker_torch.errors import DivkerError, notify

_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|uid|key|no\.?|nr\.?|number|idx))|.*[a-z](Id|ID)")
_ORDERING_ROWS = 20_000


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
        raise DivkerError(f"Column {columns[bare[0]]!r} is empty in every row. Leave it out with columns=.")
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
    if len(column) < 20 or not (column[:1000] % 1 == 0).all() or len(column.unique()) < len(column):
        return True
    if _IDENTIFIER.fullmatch(name) and not chosen:
        notify(f"Left out the column {name!r}, which looks like an identifier. To model it, name it in columns=.")
        return False
    if _IDENTIFIER.fullmatch(name) or (
        column.max() - column.min() < 1.1 * len(column) and not 1000 < column.min() < column.max() < 2200
    ):
        notify(f"Column {name!r} looks like an identifier, and samples will repeat it. Leave it out with columns=.")
    return True


def _order(values: Tensor, k: int, count: int, categories: list[int]) -> Tensor:
    """Levels that go with like values of the other columns become neighbours, so the network has less to learn."""
    rows = values[~values[:, k].isnan()]
    numeric = [column for column in range(rows.shape[1]) if column not in categories][:64]
    ranks = rows[:, numeric].nan_to_num(0).T.contiguous()
    others = [sum(torch.searchsorted(ranks.sort().values, ranks, right=side) for side in (False, True)).T.double()]  # type: ignore[union-attr]
    others += [(rows[:, [c]] == torch.arange(32)).double() for c in categories[:32] if c != k]
    features = torch.cat(others, 1)
    if count <= 2 or len(rows) < 2 or not features.shape[1]:
        return torch.arange(count)
    features = (features - features.mean(0)) / features.std(0).clamp(min=0.1)
    member = (rows[:, [k]] == torch.arange(count)).double()
    shares, means = member.mean(0)[:, None], member.T @ features / member.sum(0).clamp(min=1)[:, None]
    explained = (shares * means**2).sum(0)[: len(numeric)]
    if len(explained) and explained.max() > 0.95:  # a numeric column that all but names the level
        return means[:, explained.argmax()].argsort(stable=True)
    along = means @ torch.linalg.svd(shares.sqrt() * means, full_matrices=False).Vh[0]
    return (along * along[0].sign()).argsort(stable=True)
