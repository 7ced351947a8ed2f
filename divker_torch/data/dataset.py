"""A data set in memory."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from divker_torch.data.known import KnownMixture
from divker_torch.paths.randomness import seeded
from divker_torch.errors import DivkerError, check_number

_FEWEST_ROWS = 20


@dataclass(frozen=True)
class Dataset:
    """What the `_target_` of a data config returns.

    Attributes:
        values: `(rows, columns)`, or `(rows, C, H, W)` for images. NaN is a gap in a table.
        scaling: how the values are brought to unit size: `none`, `standard`, `table` or `image`.
        columns: the names of a table's columns.
        labels: the class of each row, counted from 0, or None.
        classes: the classes' names. The model is conditional if there are any; labels alone serve the metrics.
        levels: for each column that is a category, the names that its values 0, 1, … stand for.
        label_name: what the column of classes is called.
    """

    values: Tensor
    scaling: str = "standard"
    columns: list[str] = field(default_factory=list)
    labels: Tensor | None = None
    classes: list[str] = field(default_factory=list)
    truth: KnownMixture | None = None
    levels: dict[str, list[str]] = field(default_factory=dict)
    label_name: str = "label"

    @property
    def rows(self) -> Tensor:
        return self.values.flatten(1)

    @property
    def size(self) -> int:
        """The number of rows that `take` can give."""
        return len(self.values)

    def take(self, numbers: Tensor) -> tuple[Tensor, Tensor | None]:
        """These rows, flat, and their classes if the model is conditional."""
        return self.rows[numbers], self.labels[numbers] if self.classes and self.labels is not None else None

    @property
    def is_image(self) -> bool:
        return self.values.ndim == 4

    def split(self, holdout: float) -> tuple["Dataset", "Dataset"]:
        """Shuffled training and held-out parts, the same for every seed. `holdout` is a share, or a count."""
        count, order = held_out(self.size, holdout), torch.randperm(self.size, generator=seeded(0))
        return self._subset(order[count:]), self._subset(order[:count])

    def _subset(self, rows: Tensor) -> "Dataset":
        return replace(self, values=self.values[rows], labels=None if self.labels is None else self.labels[rows])


def held_out(n: int, holdout: float) -> int:
    """How many of n rows to keep from training."""
    if n < _FEWEST_ROWS:
        raise DivkerError(
            f"The data have {n} usable rows, but at least {_FEWEST_ROWS} are needed; hundreds are better."
        )
    count = round(holdout if check_number("holdout", holdout, above=0) >= 1 else max(4, holdout * n))
    if not 4 <= count <= n - 4:
        raise DivkerError(f"holdout={holdout:g} keeps back {count} of {n} rows; each part needs at least 4.")
    return count


def number_classes(names: list[str]) -> tuple[Tensor, list[str]]:
    """Each row's class number, and the classes in order."""
    classes = sorted(set(names), key=lambda name: (len(name), name) if name.isdigit() else (10**6, name))
    if not 2 <= len(classes) <= max(2, len(names) // 5):
        raise DivkerError(
            f"The labels have {len(classes)} different values in {len(names)} rows, but at least 2 classes of several "
            "rows each are expected. Choose another label, or none."
        )
    number = {name: k for k, name in enumerate(classes)}
    return torch.tensor([number[name] for name in names]), classes
