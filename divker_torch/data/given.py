"""The condition of a model that is given some columns: any mix of numbers, dates and categories."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from divker_torch.data.conditions import Condition
from divker_torch.data.reader.numbers import is_whole
from divker_torch.data.schema import frames
from divker_torch.data.schema.frames import Column
from divker_torch.data.schema.schema import as_rows
from divker_torch.data.schema.types import ColumnType
from divker_torch.errors import DivkerError, notify

_QUANTILES = 33  # of a number; between them its rank is interpolated
_ONE_HOT = 128  # levels; a category with more is coded by the binary digits of their numbers
_ROWS_FOR_RAMPS, _ROWS_A_RAMP = 20_000, 100  # with fewer, ramps mostly help to memorise the rows
_RAMP_HEIGHT = 0.5  # so that all of a number's ramps count about as much as its other two features
_FAR = 0.25  # of the training range: a value that far outside it draws a notice


@dataclass
class Given(Condition):
    """Its codes are features of about unit size, `(B, features)`. The first is 1, and all are 0 for no condition.

    A number gives its normal score, which resolves the bulk, and its standardised value, which keeps distances in the
    tails. With `ramps` it also gives one from each quantile to the next, so that a threshold is easy to learn
    (Gorishniy et al., NeurIPS 2022). A column with gaps gives a flag too.
    """

    columns: list[str]
    levels: dict[str, list[str]]
    types: dict[str, ColumnType]
    quantiles: list[list[float]]  # of each column, from its least value to its greatest
    has_gaps: list[bool]
    ramps: bool = False

    @classmethod
    def fitted(cls, rows: Tensor, columns: list[str], levels: dict[str, list[str]], types: dict[str, Any]) -> "Given":
        if rows.isinf().any() or rows.isnan().all(0).any():
            raise DivkerError(
                "Expected finite numbers to be given, but a column holds infinity or nothing but NaN. Try NaN for "
                "single gaps only."
            )
        quantiles = np.nanquantile(rows.numpy(), np.linspace(0, 1, _QUANTILES), 0, method="nearest").T
        own: list[Any] = [{name: part[name] for name in columns if name in part} for part in (levels, types)]
        ramps = len(rows) >= max(_ROWS_FOR_RAMPS, _ROWS_A_RAMP * _QUANTILES * (len(columns) - len(own[0])))
        return cls(columns, own[0], own[1], quantiles.tolist(), rows.isnan().any(0).tolist(), ramps)

    @property
    def numeric(self) -> list[str]:
        """The columns that are neither categories nor dates."""
        return [name for name in self.columns if name not in self.levels and "clock" not in self.types.get(name, {})]

    @property
    def names(self) -> list[str]:
        return self.columns

    def description(self) -> dict[str, Any]:
        return super().description() | {"given": asdict(self)}

    def network_arguments(self) -> dict[str, Any]:
        return {"classes": 0, "given": self.trial_codes().shape[1]}

    def trial_codes(self) -> Tensor:
        return self.codes(torch.tensor(self.quantiles).T[[0, _QUANTILES // 2, -1]])

    def codes(self, rows: Tensor) -> Tensor:
        """For `(B, columns)` of numbers, in which a category's are those of its levels."""
        parts = [np.ones((len(rows), 1))]
        for name, x, quantiles, has_gaps in zip(
            self.columns, rows.double().numpy().T, self.quantiles, self.has_gaps, strict=True
        ):
            is_gap = np.isnan(x)[:, None]
            x = np.nan_to_num(x)
            own = (
                _of_levels(x, len(self.levels[name]))
                if name in self.levels
                else _of_numbers(x, np.array(quantiles), self.ramps)
            )
            parts += [own * ~is_gap, is_gap] if has_gaps else [own * ~is_gap]
        return torch.from_numpy(np.concatenate(parts, 1, dtype=np.float32))

    def encode(self, value: Any, rows: int) -> Tensor:
        if value is None:
            return self.omit(self.trial_codes()[:1]).expand(rows, -1)
        given = self._rows(value, rows)
        for name, x, (low, *_, high) in zip(self.columns, given.T, self.quantiles, strict=True):
            if far := int(((x < low - _FAR * (high - low)) | (x > high + _FAR * (high - low))).sum()):
                notify(
                    f"In {far} of the given rows, {name!r} lies far outside the training range, so the model can only "
                    "guess there."
                )
        return self.codes(given).expand(rows, -1)

    def omit(self, codes: Tensor, where: Tensor | None = None) -> Tensor:
        return torch.zeros_like(codes) if where is None else codes.masked_fill(where[..., None], 0)

    def found_in(self, frame: Any) -> Any:
        return frame if any(name in frame for name in self.columns) else None

    def as_columns(self, value: Any, rows: int) -> dict[str, Column]:
        if value is None:
            return {}
        columns = zip(self.columns, self._rows(value, rows).expand(rows, -1).numpy().T, self.quantiles, strict=True)
        return {
            name: Column(x.astype(int if is_whole(np.append(x, seen)).all() else float), self.levels.get(name))
            for name, x, seen in columns
        }

    def _rows(self, value: Any, rows: int) -> Tensor:
        """One row, or that many, of checked numbers."""
        C = len(self.columns)
        if (frame := frames.as_frame(value, self.columns)) is not None:
            value = frames.to_numbers(frame, self.columns, self.levels, self.types)
        elif C == 1 and self.levels and isinstance(value, str):
            value = frames.level_numbers(self.columns[0], [value], self.levels[self.columns[0]])
        x = as_rows(value).detach().double()
        x = x.reshape(-1, 1) if C == 1 and x.ndim < 2 else x.reshape(1, -1) if x.ndim < 2 else x.flatten(1)
        if x.shape[1] != C or len(x) not in (1, rows):
            raise DivkerError(
                f"Expected 1 or {rows} given rows of the {C} columns {self.columns[:8]}, but got shape "
                f"{tuple(x.shape)}. Try one row for all, or one for each."
            )
        for name, column, has_gaps in zip(self.columns, x.T, self.has_gaps, strict=True):
            is_valid = (
                torch.isin(column, torch.arange(len(self.levels[name]))) if name in self.levels else column.isfinite()
            )
            if len(bad := column[~is_valid & ~(column.isnan() & has_gaps)]):
                raise DivkerError(
                    f"Expected a value such as the training rows have for {name!r}, but got {float(bad[0]):g}. Try "
                    "filling gaps in; and give categories by name, in a DataFrame or a dict."
                )
        return x


def _of_levels(x: np.ndarray, count: int) -> np.ndarray:
    if count <= _ONE_HOT:
        return np.asarray(x[:, None] == np.arange(count))
    digits = x.astype(int)[:, None] >> np.arange(math.ceil(math.log2(count))) & 1
    return np.hstack([digits - 0.5, (x[:, None] / count - 0.5) * 12**0.5])  # like levels have near numbers


def _of_numbers(x: np.ndarray, quantiles: np.ndarray, ramps: bool) -> np.ndarray:
    knots, which = np.unique(quantiles, return_inverse=True)
    scores = torch.special.ndtri((torch.arange(_QUANTILES) + 0.5) / _QUANTILES).numpy()
    spread = quantiles[1:-1].std() or np.ptp(quantiles) or 1.0  # without the extremes, which may be outliers
    standard = 2 * np.arcsinh((x - quantiles[_QUANTILES // 2]) / (2 * spread))
    found = np.stack([np.interp(x, knots, np.bincount(which, scores) / np.bincount(which)), standard], 1)
    if not ramps:
        return found
    return np.hstack([found, _RAMP_HEIGHT * (((x[:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1) - 0.5)])
