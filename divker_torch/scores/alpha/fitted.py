"""Schedules that are fitted on pilot paths.

The pilot paths share no noise with the paths returned. Nor, when an initial score is given, do they
share start points: α would then depend on x₀, and bias small batches. So the batch is split at random
in two folds, and each takes the schedule fitted from the other's start points.
"""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from divker_torch.compiler.acceleration import Accelerator
from divker_torch.errors import DivkerError, check_count, check_number
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.scores.alpha.cache import CallSummary
from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.scores.step import Step
from divker_torch.solvers.progress import Progress
from divker_torch.solvers.randomness import NoiseStream, increment
from divker_torch.systems.units import spread_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A step's three weights are fitted well by this many values, or paths. Very wide states get what fits the cache.
_WANTED_VALUES, _WANTED_PATHS = 4096, 256
_MOST_VALUES, _LEAST_PATHS = 2**18, 24


@dataclass(frozen=True)
class Pilot:
    """The extra paths on which a schedule is fitted, at their start."""

    step: Step
    accelerate: Accelerator
    progress: Progress
    timings: Tensor
    x: Tensor  # (folds · paths, M), fold after fold
    nu: Tensor
    context: tuple[Tensor, ...]  # none or one, flat, with the rows of x
    noise: NoiseStream
    folds: int
    call_paths: int  # the number of paths that the fit is for
    stops: list[int]  # the numbers of steps after which ν is wanted
    from_kernel: bool  # whether ν starts from the kernel formula alone, and so is huge at first
    with_paths: Callable[[int], "Pilot"]  # the same with that many paths in each fold

    def by_fold(self, x: Tensor) -> Tensor:
        """Rows like those of `x`, as `(folds, paths, ·)`."""
        return x.view(self.folds, -1, x.shape[1])

    def by_row(self, values: Tensor) -> Tensor:
        """One row for each fold, repeated for its paths."""
        return values.repeat_interleave(len(self.x) // self.folds, 0)

    def steps(self, noise: Iterable[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """Each step's timing and random bits."""
        return self.progress.over(zip(self.timings, noise, strict=False), len(self.timings))


@dataclass(frozen=True)
class Fit:
    tables: Tensor  # the coefficients for each fold, (folds, N, ...)
    mean_rate: Tensor  # the mean α on each step, (N,)
    typical: Tensor | None = None  # for `Outliers`, if the schedule can be made `firmer`
    inflation: float = 1.0  # by outliers that a firmer α did not mend, as they belong to the score itself


class FittedSchedule(Schedule, FittedModule, ABC):
    """Until frozen, it is fitted for each call unlike the one before. The latest fit is part of `state_dict()`."""

    on_cpu = ("times", "frozen")
    in_noise_units = False  # whether it is σν that must vary little, as in a training's loss

    def __init__(self, paths: int | None = None) -> None:
        super().__init__()
        self.paths = None if paths is None else check_count("paths", paths, least=16, most=10**7)
        self.expect("times", "table", "mean_rate")
        self.latest: Fit | None = None
        self._latest_call: tuple[dict[str, Any], dict[str, Tensor]] | tuple[()] = ()
        self.frozen: Tensor = nn.Buffer(torch.tensor(False))

    def pilot_paths(self, M: int) -> int:
        affordable = max(_LEAST_PATHS, _MOST_VALUES // M)
        return self.paths or max(_WANTED_VALUES // M, min(_WANTED_PATHS, affordable))

    @abstractmethod
    def fit(self, pilot: Pilot) -> Fit: ...

    def firmer(self, fit: Fit) -> Fit:
        """The same with a larger α in all states."""
        raise NotImplementedError

    def refit(self, pilot: Callable[[], Pilot], times: Tensor, call: CallSummary) -> Tensor:
        given = inspect.signature(type(self)).parameters
        settings = {
            name: value for name, value in vars(self).items() if isinstance(value, int | float) and name in given
        }
        earlier = self._latest_call
        if not (self.latest and earlier and earlier[0] == settings and call.is_like(earlier[1])):
            self.latest = self.fit(pilot())
            self._latest_call = (settings, call.record())
        return self.take(self.latest, times)

    def take(self, fit: Fit, times: Tensor) -> Tensor:
        """Make it the latest fit. Returns its tables, with a row for each step between the `times`."""
        self.latest = fit
        tables = fit.tables
        mean_rate = fit.mean_rate
        skipped = len(times) - 1 - len(mean_rate)  # the first steps were taken at once, and have no fit
        first = torch.arange(-skipped, len(mean_rate)).clamp(min=0)
        tables = tables[:, first]
        mean_rate = mean_rate[first]
        self.times = times
        self.mean_rate = mean_rate
        self.store(tables[0])
        return tables

    def store(self, coefficients: Tensor) -> None:
        """Put one fold's coefficients where `state_dict()` finds them."""
        self.table = coefficients

    def stored(self) -> Tensor:
        """The inverse of `store`."""
        return self.table

    def freeze(self, frozen: bool = True) -> Self:
        """Keep the latest fit for later calls, on any time grid, which saves their pilot runs.

        Args:
            frozen: `False` lets the schedule be fitted again.

        Returns:
            The schedule itself.
        """
        self._require_fit()
        self.frozen = torch.tensor(frozen)
        return self

    def coefficients(self, times: Tensor) -> Tensor:
        self._require_fit()
        step = torch.searchsorted(self.times[1:-1].double(), (times[:-1] + times[1:]) / 2)
        return self.stored()[step]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw α, averaged over the pilot paths, against time.

        Args:
            ax: the matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.
        """
        import matplotlib.pyplot as plt

        self._require_fit()
        ax = ax or plt.subplots()[1]
        ax.plot(self.times[1:].cpu(), self.mean_rate.cpu())
        ax.set(xlabel="t", ylabel="mean α", yscale="symlog")
        return ax

    def _require_fit(self) -> None:
        if not len(self.times):
            raise DivkerError(
                f"Expected a fitted schedule, but this {type(self).__name__} has not been fitted. Try calling a "
                "ScoreEstimator with it once; `estimator.alpha` then holds the fit."
            )


class Safe(FittedSchedule):
    """The paper's rule: a constant α above the rate at which ν would grow with no damping.

    That rate is the largest Lyapunov exponent of the homogeneous equation for ν, measured on extra *pilot* paths.

    Args:
        margin: α is this times the largest rate among the pilot paths.
        paths: the number of pilot paths; by default as for `Auto`.
    """

    def __init__(self, margin: float = 1.5, paths: int | None = None) -> None:
        super().__init__(paths)
        self.margin = check_number("margin", margin, least=1)

    def fit(self, pilot: Pilot) -> Fit:
        x = pilot.x
        noise = iter(pilot.noise)
        step = pilot.step.given(*pilot.context)
        spread = pilot.by_row(spread_of(pilot.by_fold(x), step.system.scale))
        w = nn.functional.normalize(increment(next(noise), x.new_ones(()))[:, : x.shape[1]], dim=1)
        growth = x.new_zeros(len(x))
        for timing, bits in pilot.steps(noise):
            # The step is affine in ν, so the difference from ν = 0 is its homogeneous part.
            move = step.move(timing, spread, x, bits)
            source = step.terms(move, torch.zeros_like(w)).carried
            x, carried, *_ = step.terms(move, w / spread)
            # The first step may have no derivatives; see `next_nu`.
            moved = torch.where((timing[3] > 0) | carried.isfinite(), (carried - source) * spread, w)
            size = moved.norm(dim=1)
            w = moved / size[:, None]
            growth = growth + size.log()
        rate = growth.nan_to_num(0, 0, 0).view(pilot.folds, -1).amax(1) / pilot.timings[:, 2].sum()
        tables = (self.margin * rate.clamp(min=0))[:, None].repeat(1, len(pilot.timings))
        return Fit(tables, tables[0])
