"""The maps between the data's rows, once they are scaled, and the states of a forward process. Both are flat."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from divker_torch.devices import moved_like
from divker_torch.errors import DivkerError
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.systems.box import Box, Periodic, Reflecting, Side
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.spaces import Euclidean, StateSpace
from divker_torch.systems.sphere import summing_to_one
from divker_torch.systems.symmetry import Symmetry

_OFF = 1e-3  # in a sum; shares that were rounded to four decimals lie nearer
_LEAST_SHARE = 1e-12  # in place of an exact 0, where the slope of a square root is infinite
_MOST_PERIODS = 3  # that angles may span; radians that were never wrapped do, but degrees span 57


class Coordinates(FittedModule):
    """The states are the rows. These lie in the `domain`; with one, they keep their own units."""

    hidden = False  # whether the states have random parts that the rows lack
    by_column = True  # whether each column depends on its own coordinate of the states alone

    def __init__(self, domain: StateSpace | None = None) -> None:
        super().__init__()
        self.domain = domain or Euclidean()

    @property
    def rescales(self) -> bool:
        return self.domain.is_whole

    def fit(self, rows: Tensor) -> None:
        """Take what is needed from all the data's rows, which are checked."""
        self.check(rows)

    def keep(self, symmetry: Symmetry) -> None:
        """Make what was fitted symmetric."""

    def check(self, rows: Tensor) -> None:
        """Refuse a row that lies outside the domain. NaN passes."""
        self.domain.check_inside(rows, "rows")

    def shape(self, shape: Sequence[int]) -> list[int]:
        """Of a state, for a row of that shape."""
        return list(shape)

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.domain.canonical(self.domain.end_step(rows))

    def rows(self, x: Tensor) -> Tensor:
        return self.domain.canonical(self.domain.end_step(x))

    def interior(self, x: Tensor) -> Tensor:
        """Where the coefficients of a user's SDE are taken, for the states x."""
        return x

    def drift(self, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        """Of the states x, under a user's `system` for the rows. It is in Itô's or Stratonovich's form, as that is."""
        return system.written_drift(t, x)

    def diffusion(self, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return system.sigma(t, x)

    def log_slope(self, rows: Tensor, x: Tensor) -> Tensor:
        """The log-density of the rows less that of their states x, `(B,)`."""
        return torch.zeros_like(rows[:, 0])

    def miss(self, rows: Tensor, x: Tensor) -> Tensor:
        """For each column, how far it is from that of the states x, in about the states' lengths."""
        return self.domain.difference(rows, self.rows(x))

    def completed(self, rows: Tensor, drawn: Tensor) -> Tensor:
        """The rows, with only their `drawn` entries changed so that they lie in the domain."""
        return self.domain.completed(rows, drawn)


class LatitudeLongitude(Coordinates):
    """In degrees. The density stays that on the unit sphere."""

    by_column = False

    def __init__(self) -> None:
        super().__init__(Box([Side(-90.0, 90.0), Side(-180.0, 180.0, periodic=True)]))

    def shape(self, shape: Sequence[int]) -> list[int]:
        return [3]

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        north, east = rows.deg2rad().unbind(1)
        return torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], 1)

    def rows(self, x: Tensor) -> Tensor:
        angles = torch.atan2(x[:, 2], x[:, :2].norm(dim=1)), torch.atan2(x[:, 1], x[:, 0])
        return super().rows(torch.stack(angles, 1).rad2deg())

    def miss(self, rows: Tensor, x: Tensor) -> Tensor:
        return super().miss(rows, x).deg2rad()


class Stretched(Coordinates):
    """Each column's range is stretched evenly onto that of the states, from 0 to `length`."""

    domain: Box

    def __init__(self, domain: Box, length: float) -> None:
        super().__init__(domain)
        self.length = length
        if not all(math.isfinite(side.high - side.low) for side in domain.sides):
            raise DivkerError(
                "Expected a finite low and high for each column, but one is open. Try an SDE of your own with "
                "domain=divker_torch.domains.Reflecting(low, None)."
            )

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        return (self.domain.end_step(rows) - self.domain.like(rows).low) * self._slope(rows)

    def rows(self, x: Tensor) -> Tensor:
        return super().rows(self.domain.like(x).low + x / self._slope(x))

    def log_slope(self, rows: Tensor, x: Tensor) -> Tensor:
        return self._slope(rows).log().expand_as(rows).sum(1)

    def miss(self, rows: Tensor, x: Tensor) -> Tensor:
        return super().miss(rows, x) * self._slope(x)

    def _slope(self, like: Tensor) -> Tensor:
        sides = self.domain.like(like)
        return self.length / (sides.high - sides.low)


class Angles(Stretched):
    """With no range they are radians: from 0 to 2π in the columns that have no negative value, else from −π to π."""

    on_cpu = ("from_zero",)

    def __init__(self, low: Any, high: Any) -> None:
        self.chooses_range = low is None and high is None
        super().__init__(Periodic() if self.chooses_range else Periodic(low, high), math.tau)
        self.expect("from_zero")

    def fit(self, rows: Tensor) -> None:
        super().fit(rows)
        if self.chooses_range:
            _refuse_degrees(rows, torch.tensor(True))
            self.from_zero = ~(rows < 0).any(0)
            self._set_range()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._set_range()

    def _set_range(self) -> None:
        if len(self.from_zero):
            low = (self.from_zero.double() - 1) * math.pi
            self.domain = Periodic(low, low + math.tau)


class Standardised(Coordinates):
    """Each column of a list of domains becomes its standard form.

    An interval is stretched to run from 0 to π, and a circle from 0 to 2π. A free column gets the mean 0 and the
    spread 1, and one with a single wall is measured from there. Spheres stay as they are.
    """

    on_cpu = ("origin", "slope")
    domain: Box
    origin: Tensor
    slope: Tensor

    def __init__(self, domain: Box) -> None:
        super().__init__(domain)
        self.expect(*self.on_cpu)

    def fit(self, rows: Tensor) -> None:
        super().fit(rows)
        rows = rows.double()
        sides = self.domain.like(rows)
        start, period = self.domain.circles(rows)
        is_free = ~(sides.low.isfinite() | sides.high_wall.isfinite())
        origin = torch.where(period > 0, start, sides.low_wall.where(sides.low_wall.isfinite(), sides.high_wall))
        origin = torch.where(is_free, rows.nanmean(0), origin)
        size = (rows - origin).square().nanmean(0).sqrt()
        slope = torch.where(sides.high_wall.isfinite(), -1.0, 1.0) / size
        slope = torch.where(sides.period > 0, math.tau * sides.frequency, slope)
        on_spheres = self.domain.on_spheres(rows)
        self.origin = origin.where(~on_spheres, 0)
        self.slope = slope.where(~on_spheres, 1)
        if len(constant := (~self.slope.isfinite()).nonzero()):
            raise DivkerError(
                f"Expected columns that vary, but column {int(constant[0])} does not. Try leaving it out, with its "
                "entry in the domain."
            )
        _refuse_degrees(rows, period == math.tau)

    def keep(self, symmetry: Symmetry) -> None:
        is_free = self.domain.like(self.origin).low.isinf() & (self.slope > 0)
        size = symmetry.size(1 / self.slope, self.origin)
        self.slope = torch.where(is_free & ~self.domain.on_spheres(size), 1 / size, self.slope)
        self.origin = torch.where(is_free, symmetry.odd(self.origin), self.origin)

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        return (super().states(rows, generator) - moved_like(self.origin, rows)) * moved_like(self.slope, rows)

    def rows(self, x: Tensor) -> Tensor:
        return super().rows(moved_like(self.origin, x) + x / moved_like(self.slope, x))

    def log_slope(self, rows: Tensor, x: Tensor) -> Tensor:
        return moved_like(self.slope.abs().log().sum(), rows).expand(len(rows))

    def miss(self, rows: Tensor, x: Tensor) -> Tensor:
        return super().miss(rows, x) * moved_like(self.slope.abs(), x)


def _refuse_degrees(rows: Tensor, is_radians: Tensor) -> None:
    span = rows.nan_to_num(-math.inf).amax(0) - rows.nan_to_num(math.inf).amin(0)
    if (is_radians & (span > _MOST_PERIODS * math.tau)).any():
        raise DivkerError(
            "Expected angles in radians, but they span many periods. Try Torus(0, 360) or Periodic(0, 360) for "
            "degrees, or Torus(-math.pi, math.pi) to have radians wrapped."
        )


class Proportions(Coordinates):
    """The state of a share p is the angle `2 arcsin √p`, from 0 to π."""

    def __init__(self) -> None:
        super().__init__(Reflecting(0, 1))

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        return 2 * torch.atan2(rows.clamp(min=_LEAST_SHARE).sqrt(), (1 - rows).clamp(min=_LEAST_SHARE).sqrt())

    def rows(self, x: Tensor) -> Tensor:
        return (x / 2).sin().square()

    def log_slope(self, rows: Tensor, x: Tensor) -> Tensor:
        return -(x.sin() / 2).log().sum(1)

    def miss(self, rows: Tensor, x: Tensor) -> Tensor:
        return self.states(rows, None) - x


class Composition(Proportions):
    """Shares that sum to 1. Each but the last is taken as a proportion of what the earlier ones have left."""

    by_column = False

    def check(self, rows: Tensor) -> None:
        super().check(rows)
        if rows.shape[1] < 2 or ((rows.sum(1) - 1).abs() > _OFF).any():
            row = int((rows.sum(1) - 1).abs().nan_to_num(0).gt(_OFF).int().argmax())
            raise DivkerError(
                f"Expected rows of two or more shares that sum to 1, but row {row} has {rows.shape[1]} that sum to "
                f"{float(rows[row].sum()):.6g}. Try dividing each row by its sum."
            )

    def shape(self, shape: Sequence[int]) -> list[int]:
        return [math.prod(shape) - 1]

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        return super().states(rows[:, :-1] / self._left(rows), generator)

    def rows(self, x: Tensor) -> Tensor:
        return pad(super().rows(x), (0, 1), value=1) * pad((x / 2).cos().square().cumprod(1), (1, 0), value=1)

    def log_slope(self, rows: Tensor, x: Tensor) -> Tensor:
        return super().log_slope(rows, x) - self._left(rows).log().sum(1)

    def miss(self, rows: Tensor, x: Tensor) -> Tensor:
        return 2 * (rows.sqrt() - (self.rows(x) + _LEAST_SHARE).sqrt())

    def completed(self, rows: Tensor, drawn: Tensor) -> Tensor:
        return summing_to_one(rows, drawn)

    def _left(self, rows: Tensor) -> Tensor:
        return rows.flip(1).cumsum(1).flip(1)[:, :-1].clamp(min=_LEAST_SHARE)
