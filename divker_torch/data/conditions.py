"""What a model is given beside the noisy state, and so what its samples can be conditioned on.

A network takes a condition as its third argument: a tensor of *codes*, with one row for each state.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from divker_torch.data.reader.names import cell_name
from divker_torch.data.schema.frames import Column, level_texts
from divker_torch.errors import DivkerError, check_choice


class Condition:
    """This base is no condition at all. A new kind is one subclass, which a model's `described_by` must know."""

    @staticmethod
    def described_by(entry: dict[str, Any]) -> "Condition":
        """The inverse of `description`."""
        return (
            ClassLabels(entry["classes"], entry["label_name"], entry["class_rows"]) if entry["classes"] else Condition()
        )

    @property
    def names(self) -> list[str]:
        """Those of its columns in a table."""
        return []

    def description(self) -> dict[str, Any]:
        """Its entries in a checkpoint."""
        return {"classes": [], "label_name": "label", "class_rows": [], "given": None}

    def network_arguments(self) -> dict[str, Any]:
        """What a network's constructor is offered."""
        return {"classes": 0}

    def trial_codes(self) -> Tensor | None:
        """Three rows that show whether a network takes the condition."""
        return None

    def encode(self, value: Any, rows: int) -> Tensor | None:
        """The codes for what a user gave: one value, one for each of the rows, or None."""
        if value is not None:
            raise DivkerError(
                f"Expected no label, since the model was trained without labels, but got {value!r:.60}. Try training "
                "with labels= or given=."
            )
        return None

    def omit(self, codes: Tensor, where: Tensor | None = None) -> Tensor:
        """The codes with the condition left out, on all rows or on those marked, for classifier-free guidance."""
        return codes

    def draw(self, n: int, generator: torch.Generator | None) -> list[Any] | None:
        """n values as the training rows have them, if that is known."""
        return None

    def found_in(self, frame: Any) -> Any:
        """The value that a result of `as_frame` holds in the condition's own columns; None if it lacks them."""
        return None

    def as_columns(self, value: Any, rows: int) -> dict[str, Column]:
        """What a user gave, as named columns for a table of samples."""
        self.encode(value, rows)
        return {}


class ClassLabels(Condition):
    """One of some named classes. Their codes count from 0, and the next number means that there is no label."""

    def __init__(self, classes: Sequence[str], label_name: str = "label", class_rows: Sequence[int] = ()) -> None:
        self.classes = list(classes)
        self.label_name = label_name
        self.class_rows = list(class_rows)  # each class's number of training rows, if known

    @property
    def no_label(self) -> int:
        return len(self.classes)

    @property
    def names(self) -> list[str]:
        return [self.label_name]

    def description(self) -> dict[str, Any]:
        own = {"classes": self.classes, "label_name": self.label_name, "class_rows": self.class_rows}
        return super().description() | own

    def network_arguments(self) -> dict[str, Any]:
        return {"classes": len(self.classes)}

    def trial_codes(self) -> Tensor:
        return torch.tensor([0, 1, self.no_label])

    def encode(self, value: Any, rows: int) -> Tensor:
        if value is None:
            return torch.full((rows,), self.no_label)
        given = value.tolist() if hasattr(value, "tolist") else value
        given = given if isinstance(given, list | tuple) else [given]
        code: dict[str | None, int] = {name: k for k, name in enumerate(self.classes)}
        names = [str(name) if str(name) in code else None if name is None else cell_name(name) for name in given]
        for name in set(names) - {None}:
            check_choice("label", name, self.classes)
        if unseen := [name for name in self.untrained() if name in names]:
            raise DivkerError(
                f"Expected a class that the model has learned, but all rows of {unseen[0]!r} were held out. Try "
                "training with more rows of it."
            )
        if len(names) not in (1, rows):
            raise DivkerError(
                f"Expected 1 label or {rows}, but got {len(names)}. Try one for all rows, or one for each."
            )
        return torch.tensor([code.get(name, self.no_label) for name in names]).expand(rows)

    def untrained(self) -> list[str]:
        """The classes that had no training row."""
        return [name for name, rows in zip(self.classes, self.class_rows, strict=False) if not rows]

    def omit(self, codes: Tensor, where: Tensor | None = None) -> Tensor:
        return torch.full_like(codes, self.no_label) if where is None else codes.masked_fill(where, self.no_label)

    def draw(self, n: int, generator: torch.Generator | None) -> list[str] | None:
        if not self.class_rows:
            return None
        rates = torch.tensor(self.class_rows, dtype=torch.float32, device=generator.device if generator else "cpu")
        return [self.classes[k] for k in torch.multinomial(rates, n, True, generator=generator).tolist()]

    def found_in(self, frame: Any) -> list[str | None] | None:
        if self.label_name not in frame:
            return None
        return [name or None for name in level_texts(frame[self.label_name], self.classes)]

    def as_columns(self, value: Any, rows: int) -> dict[str, Column]:
        if value is None:
            return {}
        codes = self.encode(value, rows).double()
        return {self.label_name: Column(codes.masked_fill(codes == self.no_label, math.nan).numpy(), self.classes)}
