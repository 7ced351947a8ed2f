"""Decides whether a call is so like an earlier one that it can take the α fitted then.

Any α gives the same score, so a wrong guess here would cost variance only. The one exception is an α that has seen a
path's own start point, and that is ruled out.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from divker_torch.systems.inspection import Inspection
from divker_torch.systems.units import nearby

_ROWS = 1024  # of the start points, by which two calls are compared; a quarter of that is too few to tell laws apart
_SLACK = 5  # standard errors, by which their quantiles may differ
_FARTHER = 2.0  # times as far from the median as any earlier row: a few such rows show in no quantile
_SOUGHT = 16  # earlier rows that are looked for among the new ones


class CallSummary:
    """`starts` are x₀ and whatever else a path starts with, each `(B, ·)`. `kind` must be the same in both calls."""

    def __init__(
        self, inspection: Inspection, times: Tensor, starts: Sequence[Tensor], kind: Hashable, may_see_starts: bool
    ) -> None:
        self.starts = starts
        self.inspection = inspection
        self.times = times
        self.x0 = starts[0]
        self.may_see_starts = may_see_starts
        B = len(self.x0)
        self.key = hash((inspection.fingerprint, times.numpy().tobytes(), kind, B.bit_length(), len(starts)))
        rows = torch.arange(min(B, _ROWS), device=self.x0.device) * B // min(B, _ROWS)
        self.sample = torch.cat([part[rows].detach().to(self.x0) for part in starts], 1)

    def record(self) -> dict[str, Tensor]:
        """What a later call is compared with. It holds tensors only, so that a schedule can be copied and pickled."""
        system = self.inspection.system
        tried = {"x": nearby(self.inspection.sample, system.scale)}
        tried |= {} if system.context is None else {"context": system.context}
        numbers = torch.tensor([self.key, len(self.x0)])
        found = {"numbers": numbers, "sample": self.sample, "extremes": self._extremes()}
        return tried | found | {"coefficients": self._coefficients(tried)}

    def is_like(self, earlier: dict[str, Tensor]) -> bool:
        key, B = earlier["numbers"].tolist()
        then = earlier["sample"]
        now = self.sample
        if key != self.key or then.shape[1] != now.shape[1]:
            return False
        if not torch.equal(self._coefficients(earlier), earlier["coefficients"]):  # parameters change in place
            return False
        extremes = self._extremes()
        centre = then.median(0).values
        if ((extremes - centre).abs().amax(0) > _FARTHER * (earlier["extremes"] - centre).abs().amax(0)).any():
            return False
        if len(self.x0) == B and torch.equal(then, now):  # the same rows, which fall into the same folds
            return True
        if min(len(then), len(now)) < _ROWS // 4:
            return False
        if not self.may_see_starts and self._has_rows_of(then):
            return False
        # Within sampling error, on both the place and the width of each column.
        shares = now.new_tensor([0.1, 0.5, 0.9])
        slack = _SLACK / min(len(then), len(now)) ** 0.5
        before = then.quantile(shares, 0)
        after = now.quantile(shares, 0)
        return bool(((before - after).abs() <= slack * (before[2] - before[0])).all())

    def _extremes(self) -> Tensor:
        """The least and the largest of each column."""
        return torch.cat([torch.stack(part.detach().to(self.x0).aminmax(dim=0)) for part in self.starts], 1)

    def _has_rows_of(self, then: Tensor) -> bool:
        """Whether the earlier rows are among these, in other places. A few may be by chance, in one dimension."""
        column = self.x0[:, 0].contiguous()
        return sum(bool((column == value).any()) for value in then[:: len(then) // _SOUGHT, 0]) > _SOUGHT // 3

    def _coefficients(self, tried: dict[str, Tensor]) -> Tensor:
        system = replace(self.inspection.system, rounding=None).given(tried.get("context"))
        x = tried["x"]
        t = self.times[(len(self.times) - 1) // 2].to(x)
        return torch.cat([system.F(t, x), system.sigma(t, x).flatten(1)], 1).nan_to_num(0, 0, 0)
