"""All that a model knows of its data's form. It turns a table into a tensor, that into states, and both back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from divker_torch.errors import DivkerError, check_choice, notify
from divker_torch.reader.names import cell_name, unused_name
from divker_torch.reader.numbers import TRUTH, is_whole
from divker_torch.schema.scaling import Scaling
from divker_torch.systems.calculus import all_finite, gradient

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Schema:
    """*Rows* are flat numbers in the data's units, on the CPU. *States* are what a forward process sees."""

    scaling: Scaling
    shape: tuple[int, ...]  # of one sample
    columns: list[str] = field(default_factory=list)  # their names, for a table
    levels: dict[str, list[str]] = field(default_factory=dict)  # for each category, the names of its values 0, 1, …
    _said_mixed: bool = field(default=False, init=False, compare=False, repr=False)

    @classmethod
    def fitted(
        cls, values: Tensor, columns: list[str], levels: dict[str, list[str]], mode: str, log_spread: float | None
    ) -> "Schema":
        """To the data `(rows, *shape)`. The last two arguments are those of `Scaling.fit`."""
        scaling = Scaling()
        scaling.fit(values.flatten(1), mode, log_spread, [columns.index(name) for name in levels])
        return cls(scaling, tuple(values.shape[1:]), list(columns), levels)

    @classmethod
    def described_by(cls, entry: dict[str, Any]) -> "Schema":
        """The inverse of `description`. A `state_dict` has to fill the scaling."""
        return cls(Scaling(), tuple(entry["shape"]), list(entry["columns"]), entry["levels"])

    def description(self) -> dict[str, Any]:
        """Its entries in a checkpoint."""
        return {"shape": list(self.shape), "columns": self.columns, "levels": self.levels}

    @property
    def state_shape(self) -> list[int]:
        """A table's constant columns are no part of a state."""
        return list(self.shape) if len(self.shape) > 1 else [int(self.scaling.active.sum())]

    @property
    def column_names(self) -> list[str]:
        return self.columns or [f"x{k}" for k in range(math.prod(self.shape))]

    # Between tables and rows.

    def to_tensor(self, data: Any, gaps: bool = False) -> Tensor:
        """Checked rows, from a DataFrame, an array or a tensor. With `gaps` they may hold NaN."""
        x = torch.as_tensor(self._from_frame(data) if hasattr(data, "iloc") else data).cpu()
        if x.ndim < 2 or not len(x) or x.shape[1:] not in (self.shape, (math.prod(self.shape),)):
            raise DivkerError(
                f"Expected x of shape (B, {', '.join(map(str, self.shape))}), but got shape {tuple(x.shape)}. Try "
                "x[None] for a single row."
            )
        if not all_finite(x.masked_fill(x.isnan(), 0) if gaps else x):
            raise DivkerError(
                "Expected finite rows, but x holds NaN or infinity. Try removing those rows, or filling NaNs in with "
                "`impute`."
            )
        return x.flatten(1) if x.is_floating_point() else x.flatten(1).to(self.scaling.template.dtype)

    def to_frame(self, x: Tensor, more: Mapping[str, Sequence[Any]]) -> "pd.DataFrame":
        """The rows with the data's names, integers and categories, followed by `more` columns."""
        import pandas as pd

        rows = x.detach().numpy()
        frame = pd.DataFrame(rows, columns=self.column_names, copy=True)
        frame = frame.astype(
            dict.fromkeys(frame.columns[self.scaling.whole().numpy() & is_whole(rows).all(0)], "int64")
        )
        for name, levels in self.levels.items():
            is_flag = {level.lower() for level in levels} <= TRUTH.keys()
            frame[name] = frame[name].map(dict(enumerate(bool(TRUTH[v.lower()]) if is_flag else v for v in levels)))
        for name, cells in more.items():
            frame[unused_name(name, frame.columns)] = cells
        return frame

    def level_numbers(self, column: str, cells: Sequence[str], strict: bool = True) -> list[float]:
        """The numbers for these values of a category; NaN for '', and unless `strict` for unknown ones too."""
        number = {level: float(k) for k, level in enumerate(self.levels.get(column, []))} | {"": math.nan}
        for cell in set(cells) - number.keys() if strict else ():
            check_choice(column, cell, self.levels[column])
        return [number.get(cell, math.nan) for cell in cells]

    def renumbered(self, x: Tensor, columns: list[str], levels: dict[str, list[str]], strict: bool = True) -> Tensor:
        """Rows of another table, whose categories are numbered by its own `levels`, with this schema's numbers."""
        x = x.clone() if levels else x
        for name, own in levels.items():
            k, numbers = columns.index(name), x.new_tensor(self.level_numbers(name, [*own, ""], strict))
            x[:, k] = numbers[x[:, k].nan_to_num(-1).long()]
        return x

    def _from_frame(self, frame: Any) -> Tensor:
        frame = frame.rename(columns=lambda name: " ".join(str(name).split()))
        if absent := [name for name in self.columns if name not in frame]:
            raise DivkerError(
                f"Expected the columns that the model was trained on, but the DataFrame lacks {absent}. Try adding "
                "them, as NaN where they are to be imputed."
            )
        frame = frame[self.columns] if self.columns else frame
        for name in self.levels:
            cells = zip(frame[name], frame[name].isna(), strict=True)
            frame = frame.assign(
                **{name: self.level_numbers(name, ["" if gap else cell_name(c).strip() for c, gap in cells])}
            )
        return torch.tensor(frame.to_numpy(float, na_value=math.nan))

    # Between rows and states.

    def encode(self, x: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The states, in float64. See `Scaling.encode` for the `generator`."""
        if self.scaling.log_spread and (x[:, self.scaling.active] <= 0).any():
            raise DivkerError(
                "Expected positive values, as this model is of positive data, but x holds 0 or less. Try removing "
                "those rows."
            )
        return self.scaling.encode(x, generator)

    def decode(self, y: Tensor) -> Tensor:
        return self.scaling.decode(y)

    def log_density(self, x: Tensor, of_states: Tensor) -> Tensor:
        """The log-density of the rows x, `(B,)`, from that of their states."""
        if not self._said_mixed and (mixed := self._mixed_columns()):
            self._said_mixed = True
            notify(
                f"The columns {mixed} repeat some values often. log_prob gives a probability at those and a density "
                "elsewhere, so it cannot be compared with another model's. For a plain density, fit with "
                "scaling='standard' (data.scaling=standard)."
            )
        return (of_states + self.scaling.log_slope(x)).to(x.dtype)

    def _mixed_columns(self) -> list[str]:
        names = [name for name, varies in zip(self.column_names, self.scaling.active, strict=True) if varies]
        shares = self.scaling.mass_shares()
        return [names[k] for k in self.scaling.continuous() if shares[k] > 0]

    def score(self, x: Tensor, of_states: Tensor) -> Tensor:
        """The score at the rows x, from that at their states."""
        scaling = self.scaling
        return gradient(lambda x: (scaling.encode(x) * of_states).sum(1) + scaling.log_slope(x), x.double()).to(x.dtype)
