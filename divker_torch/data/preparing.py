"""Makes a table that has been read ready for training: what is left out, and in which order levels go."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from divker_torch.data.arrays import as_real
from divker_torch.data.dataset import Dataset, number_classes
from divker_torch.data.given import Given
from divker_torch.data.reader.layout import YEARS
from divker_torch.data.reader.names import Name, position
from divker_torch.data.tables import Table, read_frame
from divker_torch.errors import DivkerError, notify

_IDENTIFIER = re.compile(r"(?i:(.*[ _.-])?(id|uid|key|no\.?|nr\.?|number|idx))|.*[a-z](Id|ID)")
_FEWEST_ROWS, _SAMPLED = 20, 1000  # fewer distinct integers may be chance; so many show whether a column is whole
_DENSE = 1.1  # distinct integers that span no more than this times their number are a numbering
# Of the rows, the numeric columns, and the other categories and their levels, by which levels are put in order.
_ORDERING_ROWS, _ORDERING_COLUMNS, _ORDERING_LEVELS = 20_000, 64, 32
_LEAST_SPREAD = 0.1  # so that a rare level of another category does not count for more than a column
_ALL_BUT_NAMED = 0.95  # of a column's variance, explained by the level


def from_table(table: Table, chosen: bool = False, keeps_gaps: bool = True) -> Dataset:
    """Gaps stay, as NaN. `chosen` says that the user named the columns, so that none is left out."""
    values = table.values
    columns = table.columns
    names = table.labels
    empty = values.isnan().all(1)
    if keeps_gaps:
        empty &= False if table.is_blank is None else table.is_blank
    if empty.any():
        notify(f"Left out {int(empty.sum())} of {len(values)} rows, which have no value.")
    unlabelled = torch.tensor([not name for name in names]) & ~empty if names else torch.zeros_like(empty)
    if unlabelled.any():
        notify(f"Left out {int(unlabelled.sum())} of {len(values)} rows, which have no label.")
    if (dropped := empty | unlabelled).any():
        values = values[~dropped]
        names = names and [name for name, out in zip(names, dropped, strict=True) if not out]
    if len(bare := values.isnan().all(0).nonzero()[:, 0]) and len(values):
        raise DivkerError(
            f"Expected some values, but column {columns[bare[0]]!r} is empty in every row. Try leaving it out with "
            "columns=."
        )
    coded = {*table.levels, *(name for name, kind in table.types.items() if "clock" in kind)}
    kept = [k for k, name in enumerate(columns) if name in coded or _keep(name, values[:, k], chosen)]
    if 0 < len(kept) < len(columns):
        values = values[:, kept]
        columns = [columns[k] for k in kept]
    levels = dict(table.levels)
    values = values.clone() if levels else values  # the table may be the user's
    for name in levels:
        k = columns.index(name)
        order = _order(values[:_ORDERING_ROWS], k, len(levels[name]), [columns.index(other) for other in levels])
        seen = ~values[:, k].isnan()
        values[seen, k] = order.argsort()[values[seen, k].long()].to(values)
        levels[name] = [levels[name][level] for level in order]
    labels, classes = (None, []) if names is None else number_classes(names)
    label_name = table.label_name or "label"
    types = {name: kind for name, kind in table.types.items() if name in columns or (names and name == label_name)}
    return Dataset(values, "table", columns, labels, classes, None, levels, label_name, types)


def with_given_columns(dataset: Dataset, given: Sequence[Name]) -> Dataset:
    """These columns become the condition."""
    names = dataset.columns or [f"x{k}" for k in range(dataset.rows.shape[1])]
    taken = list(dict.fromkeys(position(name, names, "column among those modelled") for name in given))
    rest = [k for k in range(len(names)) if k not in taken]
    if not rest or dataset.values.ndim != 2:
        raise DivkerError(
            f"Expected given= to name some of a table's columns, but got {list(given)} for data of shape "
            f"{tuple(dataset.values.shape)}. Try leaving a column to be modelled, or giving an array."
        )
    levels = {name: own for name, own in dataset.levels.items() if names.index(name) in rest}
    others = replace(dataset, values=dataset.values[:, rest], columns=[names[k] for k in rest], levels=levels)
    return with_given(others, replace(dataset, values=dataset.values[:, taken], columns=[names[k] for k in taken]))


def with_given_rows(dataset: Dataset, given: Any) -> Dataset:
    """`given` has a row for each of the data's: an array, a tensor, a DataFrame, or a `Table`."""
    return with_given(dataset, from_table(replace(given_table(given), is_blank=None), chosen=True))


def given_table(given: Any) -> Table:
    if isinstance(given, Table):
        return given
    if hasattr(given, "iloc"):
        frame = given.to_frame() if given.ndim == 1 else given
        return read_frame(frame, list(map(str, frame.columns)), keep_incomplete=True, categories="auto", dates=True)
    rows = as_real(given).double()
    if not rows.ndim:
        raise DivkerError(f"Expected columns to be given, but got given={given!r}. Try their names, or an array.")
    rows = rows.reshape(len(rows), -1)
    return Table(rows, [f"given{k}" for k in range(rows.shape[1])])


def with_given(dataset: Dataset, given: Dataset) -> Dataset:
    """The table `given` becomes the condition, row by row."""
    if dataset.classes or len(given.values) != len(dataset.values):
        raise DivkerError(
            f"Expected {len(dataset.values)} given rows and no labels, but got {len(given.values)} rows and "
            f"{len(dataset.classes)} classes. Try one given row for each row of the data, with any class among them."
        )
    rows = given.rows.double()
    columns = given.columns or [f"given{k}" for k in range(rows.shape[1])]
    return replace(dataset, given=rows, given_as=Given.fitted(rows, columns, given.levels, given.types))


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
    level = rows[:, k].long()
    members = level.bincount(minlength=count)[:, None].double()
    sums = features.new_zeros(count, features.shape[1]).index_add_(0, level, features)
    shares = members / len(rows)
    means = sums / members.clamp(min=1)
    explained = (shares * means**2).sum(0)[: len(numeric)]
    if len(explained) and explained.max() > _ALL_BUT_NAMED:
        return means[:, explained.argmax()].argsort(stable=True)
    along = means @ torch.linalg.svd(shares.sqrt() * means, full_matrices=False).Vh[0]
    return (along * along[0].sign()).argsort(stable=True)
