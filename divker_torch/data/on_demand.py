"""A map-style `torch.utils.data.Dataset`, read a few rows at a time, so that it need not fit in memory."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from divker_torch.data.arrays import as_names, as_real, as_values, default_scaling
from divker_torch.data.dataset import Dataset, held_out, number_classes
from divker_torch.errors import DivkerError, notify
from divker_torch.models.conditions import ClassLabels
from divker_torch.paths.randomness import draw_evenly, seeded

_SAMPLE_ROWS, _SAMPLE_VALUES, _FEWEST_SAMPLED = 8192, 2**22, 256  # of the sample that is held in memory


@dataclass(frozen=True)
class OnDemand(Dataset):
    """`values` is a random sample, to which the scaling and the process are fitted; `take` reaches every row."""

    source: Any = None
    given_labels: Any = None  # one for each row; None for those that the items carry; False for none
    sampled: Tensor = field(default_factory=lambda: torch.zeros(0))  # the numbers of the sample's rows
    withheld: Tensor = field(default_factory=lambda: torch.zeros(0))  # those of the held-out rows, increasing

    @classmethod
    def of(cls, source: Any, labels: Any) -> "OnDemand":
        n, labels = len(source), None if labels is True else labels
        held_out(n, 0.1)  # refuses too few rows
        if labels is not None and labels is not False:
            if not hasattr(labels, "__len__") or isinstance(labels, str) or len(labels) != n:
                as_names(labels, n)  # says what is wrong with them
            labels = labels.to_numpy() if hasattr(labels, "to_numpy") else labels
        M = _read(source, labels, torch.zeros(1, dtype=torch.long))[0].numel()
        sampled = draw_evenly(n, min(n, _SAMPLE_ROWS, max(_FEWEST_SAMPLED, _SAMPLE_VALUES // M)), seeded(0))
        values, names = _read(source, labels, sampled)
        numbers, classes = (None, []) if names is None else number_classes(names)
        return cls(
            values, default_scaling(values), [], numbers, classes, source=source, given_labels=labels, sampled=sampled
        )

    @property
    def size(self) -> int:
        return len(self.source) - len(self.withheld)

    def split(self, holdout: float) -> tuple[Dataset, Dataset]:
        count = held_out(len(self.values), holdout)
        kept = Dataset(self.values, self.scaling, labels=self.labels, classes=self.classes).subset(torch.arange(count))
        rest = self.subset(torch.arange(count, len(self.values)))
        assert isinstance(rest, OnDemand)
        return replace(rest, withheld=self.sampled[:count].sort().values), kept

    def take(self, numbers: Tensor) -> tuple[Tensor, Tensor | None]:
        # The k-th training row comes after every held-out row that has at most k training rows before it.
        numbers = numbers + torch.searchsorted(self.withheld - torch.arange(len(self.withheld)), numbers, right=True)
        values, names = _read(self.source, self.given_labels, numbers, self.values.shape[1:])
        rows, number = values.flatten(1), {name: k for k, name in enumerate(self.classes)}
        unseen = f"the {len(self.values):,} rows from which the model was set up"
        if self.scaling != "image" and (rows != self.rows[0])[:, (self.rows == self.rows[0]).all(0)].any():
            notify(f"A column that is constant in {unseen} varies elsewhere. Pass the data as a tensor to model it.")
        if names is None:
            return rows, None
        if set(names) - number.keys():
            notify(f"Some classes are in none of {unseen}, so their rows count as unlabelled.")
        return rows, torch.tensor([number.get(name, ClassLabels(self.classes).no_label) for name in names])


def _read(
    source: Any, labels: Any, numbers: Tensor, shape: torch.Size | None = None
) -> tuple[Tensor, list[str] | None]:
    """An item is a row, `(row,)` or `(row, label)`."""
    values, names = torch.zeros(0), []
    for k, number in enumerate(numbers.tolist()):
        item = source[number]
        packed = isinstance(item, tuple | list) and len(item) in (1, 2) and not isinstance(item[0], int | float)
        row = as_real(item[0] if packed else item)
        if not k:
            values = row.new_empty(len(numbers), *(row.shape if shape is None else shape))
        if row.shape != values.shape[1:]:
            raise DivkerError(
                f"Expected items of shape {tuple(values.shape[1:])}, but item {number} of the Dataset has shape "
                f"{tuple(row.shape)}. Try resizing or padding them to one shape."
            )
        values[k] = row  # a copy: a view would keep the source's whole buffer alive
        if labels is not None and labels is not False:
            names.append(labels[number])
        elif labels is None and packed and len(item) == 2:
            names.append(item[1])
    return as_values(values, numbers), as_names(names, len(values)) if names else None
