"""A map-style `torch.utils.data.Dataset`, read a few rows at a time, so that it need not fit in memory."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.arrays import default_scaling
from divker_torch.data.conditions import ClassLabels
from divker_torch.data.dataset import Dataset, held_out, number_classes
from divker_torch.data.items import Items, unlike
from divker_torch.data.preparing import with_given_rows
from divker_torch.data.schema.frames import as_frame, to_numbers
from divker_torch.errors import notify
from divker_torch.limits import Budget
from divker_torch.solvers.randomness import draw_evenly, seeded

_SAMPLED = Budget(2**22, 256, 8192)  # of the sample that is held in memory


@dataclass(frozen=True)
class OnDemand(Dataset):
    """`values` is a random sample, to which the scaling and the process are fitted; `take` reaches every row."""

    items: Any = None
    sampled: Tensor = field(default_factory=lambda: torch.zeros(0))  # the numbers of the sample's rows
    withheld: Tensor = field(default_factory=lambda: torch.zeros(0))  # those of the held-out rows, increasing

    @classmethod
    def of(cls, source: Any, labels: Any, given: Any = None) -> "OnDemand":
        held_out(n := len(source), 0.1)  # refuses too few rows
        items = Items(source, labels, given)
        M = items.read(torch.zeros(1, dtype=torch.long)).values.numel()
        sampled = draw_evenly(n, min(n, _SAMPLED.rows(M)), seeded(0))
        values, names, told = items.read(sampled)
        numbers, classes = (None, []) if names is None else number_classes(names)
        found = cls(values, default_scaling(values), [], numbers, classes, items=items, sampled=sampled)
        if told is not None:
            found = cast(OnDemand, with_given_rows(found, told))
        return found

    @property
    def size(self) -> int:
        return len(self.items.source) - len(self.withheld)

    def split(self, holdout: float) -> tuple[Dataset, Dataset]:
        count = held_out(len(self.values), holdout)
        in_memory = Dataset(**{part.name: getattr(self, part.name) for part in fields(Dataset)})
        rest = cast(OnDemand, self.subset(torch.arange(count, len(self.values))))
        return replace(rest, withheld=self.sampled[:count].sort().values), in_memory.subset(torch.arange(count))

    def take(self, numbers: Tensor) -> tuple[Tensor, Tensor | None]:
        # The k-th training row comes after every held-out row that has at most k training rows before it.
        numbers = numbers + torch.searchsorted(self.withheld - torch.arange(len(self.withheld)), numbers, right=True)
        values, names, told = self.items.read(numbers)
        if values.shape[1:] != self.values.shape[1:]:
            raise unlike(self.values.shape[1:], int(numbers[0]), values.shape[1:])
        rows = values.flatten(1)
        number = {name: k for k, name in enumerate(self.classes)}
        unseen = f"the {len(self.values):,} rows from which the model was set up"
        if self.values.ndim == 2 and (rows != self.rows[0])[:, (self.rows == self.rows[0]).all(0)].any():
            notify(f"A column that is constant in {unseen} varies elsewhere. Pass the data as a tensor to model it.")
        if given := self.given_as:
            frame: Any = as_frame(told, given.columns)
            numbered = to_numbers(frame, given.columns, given.levels, given.types, strict=False)
            if (np.isnan(numbered) & frame[given.columns].notna().to_numpy()).any():
                notify(f"Some given values are in none of {unseen}, so they count as gaps.")
            return rows, given.codes(torch.from_numpy(numbered))
        if names is None:
            return rows, None
        if set(names) - number.keys():
            notify(f"Some classes are in none of {unseen}, so their rows count as unlabelled.")
        return rows, torch.tensor([number.get(name, ClassLabels(self.classes).no_label) for name in names])
