"""How a row of the data comes from the state: exactly, with Gaussian noise, or through the user's distribution."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, TransformedDistribution, constraints

from divker_torch.errors import DivkerError, check_choice, check_number, one_line
from divker_torch.fitting.parameters import Parameters
from divker_torch.systems.calling import takes_context

_FIXED_SUPPORTS = type(constraints.nonnegative_integer), type(constraints.boolean)  # they do not move with the state


_validation_lock = threading.RLock()


class Residuals(NamedTuple):
    """Of rows of data about their distribution, each `(B, columns)`, on the scale where it is nearest to normal."""

    values: Tensor
    variances: Tensor
    log_units: Tensor  # the logarithm of that scale's unit, in the data's own


def error_bars_in(measurement: Any) -> Any:
    """The argument `measurement`, if it is a table or a list of tables."""
    if isinstance(measurement, list | tuple):
        return measurement if any(np.ndim(part) for part in measurement) else None
    return measurement if np.ndim(measurement) > 1 else None


@dataclass(frozen=True)
class Measurement:
    noise: list[float | str]  # for each column, a standard deviation or the name of the parameter that is one
    function: Callable[..., Distribution] | None = None  # in place of that noise

    @classmethod
    def of(cls, measurement: Any, columns: int) -> "Measurement":
        if callable(measurement):
            return cls([0.0] * columns, measurement)
        if error_bars_in(measurement) is not None:  # the series hold them
            return cls([1.0] * columns)
        given = measurement.tolist() if isinstance(measurement, Tensor | np.ndarray) else measurement
        given = list(given) if isinstance(given, list | tuple) else [given] * columns
        if len(given) != columns:
            raise DivkerError(
                f"Expected measurement noise for {columns} columns, but got {len(given)} values. Try one number or "
                "name for all, one for each, or a table (rows, columns) of error bars."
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

    @property
    def exact_columns(self) -> Tensor:
        """Which have no Gaussian noise."""
        return torch.tensor([not part for part in self.noise])

    def deviations(self, parameters: Parameters, points: np.ndarray, bars: Tensor) -> Tensor:
        """The noise at each of the points, in G rows with these `bars`: `(points, G, columns)`, in float64."""
        found = np.zeros((len(points), len(self.noise)))
        for k, part in enumerate(self.noise):
            if isinstance(part, str):
                check_choice("measurement", part, parameters.labels)
            found[:, k] = parameters.values(points)[:, parameters.labels.index(part)] if isinstance(part, str) else part
        return torch.from_numpy(found)[:, None] * bars

    def law(self, t: Tensor, x: Tensor, context: Tensor | None) -> Distribution:
        """The user's distribution of the row, for the states x, `(B, M)`."""
        assert self.function is not None
        rest = [context] if takes_context(self.function) else []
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

    def residuals(self, t: Tensor, x: Tensor, context: Tensor | None, rows: Tensor) -> Residuals:
        """They are NaN if the distribution has no mean."""
        with no_validation():
            law, transforms = unwrapped(self.law(t, x, context))
            y = rows.view(law.batch_shape + law.event_shape)
            log_units = torch.zeros_like(y)
            try:
                for transform in reversed(transforms):
                    y, outer = transform.inv(y), y
                    log_units = log_units + transform.log_abs_det_jacobian(y, outer)
                found = y - law.mean, law.variance, log_units
            except NotImplementedError:
                found = y * math.nan, y, y
        return Residuals(*(part.reshape(rows.shape).to(x) for part in found))

    def is_normal(self, t: Tensor, x: Tensor, context: Tensor | None) -> bool:
        """On the scale of the `residuals`."""
        with no_validation():
            return self.function is None or type(unwrapped(self.law(t, x, context))[0]) is Normal


def unwrapped(law: Distribution) -> tuple[Distribution, list[Any]]:
    """The distribution that it is made from, and the transforms of single numbers that lead from there."""
    if isinstance(law, Independent):
        return unwrapped(law.base_dist)
    if isinstance(law, TransformedDistribution) and all(t.bijective and not t.event_dim for t in law.transforms):
        base, transforms = unwrapped(law.base_dist)
        return base, [*transforms, *law.transforms]
    return law, []


@contextmanager
def no_validation() -> Iterator[None]:
    """The user's function builds the distribution, so only torch's flag for the whole process can say so."""
    with _validation_lock:
        before = Distribution._validate_args  # torch has no public way to read it
        Distribution._validate_args = False
        try:
            yield
        finally:
            Distribution._validate_args = before
