"""How a row of the data comes from the state: exactly, with Gaussian noise, or through the user's distribution."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, constraints

from divker_torch.errors import DivkerError, check_choice, check_number, one_line
from divker_torch.fitting.parameters import Parameters
from divker_torch.systems.calling import takes_context

_FIXED_SUPPORTS = type(constraints.nonnegative_integer), type(constraints.boolean)  # they do not move with the state


@dataclass(frozen=True)
class Measurement:
    noise: list[float | str]  # for each column, a standard deviation or the name of the parameter that is one
    function: Callable[..., Distribution] | None = None  # in place of that noise

    @classmethod
    def of(cls, measurement: Any, columns: int) -> "Measurement":
        if callable(measurement):
            return cls([], measurement)
        given = measurement.tolist() if isinstance(measurement, Tensor | np.ndarray) else measurement
        given = list(given) if isinstance(given, list | tuple) else [given] * columns
        if len(given) != columns:
            raise DivkerError(
                f"Expected measurement noise for {columns} columns, but got {len(given)} values. Try one number or "
                "name for all, or one for each."
            )
        return cls(
            [part if isinstance(part, str) else check_number("measurement", part or 0, least=0) for part in given]
        )

    @property
    def names(self) -> list[str]:
        return [part for part in self.noise if isinstance(part, str)]

    @property
    def is_exact(self) -> bool:
        return self.function is None and not any(self.noise)

    def deviations(self, parameters: Parameters, points: np.ndarray) -> Tensor:
        """The noise of each column at each of the points, in float64."""
        found = np.zeros((len(points), len(self.noise)))
        for k, part in enumerate(self.noise):
            if isinstance(part, str):
                check_choice("measurement", part, parameters.labels)
            found[:, k] = parameters.values(points)[:, parameters.labels.index(part)] if isinstance(part, str) else part
        return torch.from_numpy(found)

    def law(self, t: Tensor, x: Tensor, context: Tensor | None) -> Distribution:
        """The user's distribution of the row, for the states x, `(B, M)`."""
        assert self.function is not None
        rest = [None if context is None else context.expand(len(x), -1)] if takes_context(self.function) else []
        if not isinstance(found := self.function(t, x, *rest), Distribution):
            raise DivkerError(
                f"Expected measurement to return a torch distribution, but got a {type(found).__name__}. Try one "
                "such as torch.distributions.Poisson(rate) for counts, with a rate for each row of x."
            )
        return found

    def check_support(self, t: Tensor, x: Tensor, context: Tensor | None, rows: Tensor) -> None:
        """Refuse counts that are not whole, and the like: with no validation they would pass for data."""
        with no_validation():
            law = self.law(t, x, context)
        support: Any = (law.base_dist if isinstance(law, Independent) else law).support
        if type(support) in _FIXED_SUPPORTS and len(wrong := rows[~(support.check(rows) | rows.isnan())]):
            raise DivkerError(
                f"Expected observations that a {type(law).__name__} distribution can give, but got "
                f"{float(wrong[0]):g}. Try NaN in its place, or another measurement."
            )

    def log_prob(self, t: Tensor, x: Tensor, context: Tensor | None, rows: Tensor) -> Tensor:
        """Of the `rows`, `(B, columns)`, under that distribution. What was not seen is left out."""
        with no_validation():  # one stray state must not stop the others
            law = self.law(t, x, context)
            seen = ~rows.isnan()
            law = law.base_dist if isinstance(law, Independent) else law
            shape = tuple(law.batch_shape + law.event_shape)
            if shape != rows.shape and (shape, rows.shape[1]) != ((len(x),), 1):
                raise DivkerError(
                    f"Expected measurement to give a distribution of rows, of shape {tuple(rows.shape)}, but got the "
                    f"shape {shape}. Try one value for each row of x and each observed column."
                )
            if law.event_shape and (seen.any(1) != seen.all(1)).any():
                raise DivkerError(
                    "Expected whole rows for a measurement that is a joint distribution, but some are partly NaN. Try "
                    "a distribution with independent columns, or make those rows all NaN."
                )
            try:
                found = law.log_prob(rows.nan_to_num(0).view(shape)).view(len(x), -1)
            except (RuntimeError, NotImplementedError) as error:
                raise DivkerError(
                    f"Expected the measurement to have a log_prob for the data, but it failed: {one_line(error)} Try "
                    "building it from x, so that it has the same dtype."
                ) from error
        return found.where(seen[:, : found.shape[1]], 0).sum(1).nan_to_num(-math.inf, -math.inf, -math.inf)


@contextmanager
def no_validation() -> Iterator[None]:
    before, Distribution._validate_args = Distribution._validate_args, False  # torch has no public way to read it
    try:
        yield
    finally:
        Distribution._validate_args = before
