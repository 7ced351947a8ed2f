"""A data set in memory."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from divker_torch.data.conditions import ClassLabels, Condition
from divker_torch.data.given import Given
from divker_torch.data.known import KnownMixture
from divker_torch.errors import DivkerError, check_number
from divker_torch.solvers.randomness import seeded

_FEWEST_ROWS, _FEWEST_IN_PART, _ROWS_A_CLASS = 20, 4, 5  # with fewer, nothing can be learned or measured


@dataclass(frozen=True)
class Dataset:
    """Training data in memory. The `_target_` of a data config returns one, and `fit` takes one.

    Attributes:
        values: `(rows, columns)`, or `(rows, C, H, W)` for images. NaN is a gap in a table.
        scaling: how the values are brought to unit size: `none`, `standard`, `table`, `image` or `series`.
        columns: the names of a table's columns.
        labels: the class of each row, counted from 0, or None.
        classes: the classes' names. The model is conditional if there are any; labels alone serve the metrics.
        truth: the mixture that the rows were drawn from, if it is known; some metrics need it.
        levels: for each column that is a category, the names that its values 0, 1, … stand for.
        label_name: what the column of classes is called.
        types: as a `Table` has them.
        keeps_gaps: whether the model is to give gaps where the data would. Otherwise they are filled for training.
        given, given_as: the numbers that the model is given with each row, `(rows, C)`, and what they stand for.
        scores: the gradient of the log-density at each row, shaped as the values, if it is known.
    """

    values: Tensor
    scaling: str = "standard"
    columns: list[str] = field(default_factory=list)
    labels: Tensor | None = None
    classes: list[str] = field(default_factory=list)
    truth: KnownMixture | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    label_name: str = "label"
    types: dict[str, Any] = field(default_factory=dict)
    keeps_gaps: bool = False
    given: Tensor | None = None
    given_as: Given | None = None
    scores: Tensor | None = None

    @property
    def rows(self) -> Tensor:
        return self.values.flatten(1)

    @property
    def size(self) -> int:
        """The number of rows that `take` can give."""
        return len(self.values)

    @property
    def codes(self) -> Tensor | None:
        """The class of each row, if the network is told it."""
        return self.labels if self.classes else None

    @property
    def condition(self) -> Condition:
        if not self.classes:
            return self.given_as or Condition()
        counts = [] if self.labels is None else self.labels.bincount(minlength=len(self.classes)).tolist()
        return ClassLabels(self.classes, self.label_name, counts)

    def take(self, numbers: Tensor) -> tuple[Tensor, Tensor | None]:
        """These rows, flat, and what the network is told of them."""
        if self.given_as and self.given is not None:
            return self.rows[numbers], self.given_as.codes(self.given[numbers])
        return self.rows[numbers], None if self.codes is None else self.codes[numbers]

    def scores_of(self, numbers: Tensor | slice) -> Tensor | None:
        return None if self.scores is None else self.scores.flatten(1)[numbers]

    @property
    def is_image(self) -> bool:
        return self.values.ndim == 4

    def split(self, holdout: float) -> tuple["Dataset", "Dataset"]:
        """Shuffled training and held-out parts, the same for every seed. `holdout` is a share, or a count."""
        count = held_out(self.size, holdout)
        order = torch.randperm(self.size, generator=seeded(0))
        return self.subset(order[count:]), self.subset(order[:count])

    def subset(self, rows: Tensor) -> "Dataset":
        labels, given, scores = (
            None if part is None else part[rows] for part in (self.labels, self.given, self.scores)
        )
        return replace(self, values=self.values[rows], labels=labels, given=given, scores=scores)


def held_out(n: int, holdout: float) -> int:
    """How many of n rows to keep from training."""
    if n < _FEWEST_ROWS:
        raise DivkerError(
            f"Expected at least {_FEWEST_ROWS} rows, but the data have {n} usable rows. Try more data; hundreds of "
            "rows are better."
        )
    count = round(holdout if check_number("holdout", holdout, above=0) >= 1 else max(_FEWEST_IN_PART, holdout * n))
    if not _FEWEST_IN_PART <= count <= n - _FEWEST_IN_PART:
        raise DivkerError(
            f"Expected at least {_FEWEST_IN_PART} rows in each part, but holdout={holdout:g} keeps back {count} of {n} "
            "rows. Try a share such as 0.1."
        )
    return count


def number_classes(names: list[str]) -> tuple[Tensor, list[str]]:
    """Each row's class number, and the classes in order."""
    classes = sorted(set(names), key=lambda name: (len(name) if name.isdigit() else math.inf, name))
    if not 2 <= len(classes) <= max(2, len(names) // _ROWS_A_CLASS):
        raise DivkerError(
            f"Expected at least 2 classes of several rows each, but the labels have {len(classes)} different values in "
            f"{len(names)} rows. Try another label, or none; for numbers, given= in place of labels=."
        )
    number = {name: k for k, name in enumerate(classes)}
    return torch.tensor([number[name] for name in names]), classes
