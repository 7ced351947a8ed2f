"""What a network is told beside the noisy states: a tensor with a row for each, and for guidance a second one."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.errors import DivkerError, shape_or_type


@dataclass(frozen=True)
class Told:
    """With `omitted`, the network's output moves from that for those codes by `guidance` times the difference."""

    codes: Tensor | None = None
    omitted: Tensor | None = None
    guidance: float = 1.0

    @classmethod
    def of(cls, condition: Any, rows: int, like: Tensor) -> "Told":
        """From a user's `condition=`: one row for all, or one for each."""
        if condition is None or isinstance(condition, Told):
            return condition or cls()
        codes = torch.tensor(condition) if isinstance(condition, int | float) else condition
        if not isinstance(codes, Tensor) or (codes.ndim and len(codes) not in (1, rows)):
            raise DivkerError(
                f"Expected the condition to be a tensor of 1 or {rows} rows, but got {shape_or_type(condition)}. Try "
                "condition[None] for one that all rows share."
            )
        codes = moved_like(codes, like) if codes.is_floating_point() else codes.to(like.device)
        return cls(codes.expand(rows, *codes.shape[1:]))

    def __getitem__(self, rows: Tensor | slice) -> "Told":
        codes, omitted = (None if part is None else part[rows] for part in (self.codes, self.omitted))
        return Told(codes, omitted, self.guidance)

    @property
    def is_shared(self) -> bool:
        return self.codes is None or bool((self.codes == self.codes[:1]).all())
