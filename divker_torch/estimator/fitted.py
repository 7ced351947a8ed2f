"""Schedules that are fitted on pilot paths.

The pilot paths share no noise with the paths returned. Nor, when an initial score is given, do they
share start points: α would then depend on x₀, and bias small batches. So the batch is split at random
in two folds, and each takes the schedule fitted from the other's start points.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from divker_torch.errors import DivkerError, check_count, check_number
from divker_torch.estimator.acceleration import Accelerator, Workload
from divker_torch.estimator.formulas import mix
from divker_torch.estimator.randomness import NoiseStream
from divker_torch.estimator.schedules import Schedule
from divker_torch.estimator.step import Step
from divker_torch.fitted_state import FittedModule
from divker_torch.systems.calculus import linearise
from divker_torch.systems.sde import FlatSDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Pilot:
    step: Step
    accelerate: Accelerator
    clocks: Tensor
    x: Tensor  # (folds · paths, M), fold after fold
    nu: Tensor
    folds: int
    noise: NoiseStream


class FittedSchedule(Schedule, FittedModule, ABC):
    """Fitted anew on every call until frozen. The latest fit is part of `state_dict()`."""

    def __init__(self, paths: int | None = None) -> None:
        super().__init__()
        self.paths = None if paths is None else check_count("paths", paths, least=16, most=10**7)
        self.times = nn.Buffer(torch.zeros(0, dtype=torch.float64))
        self.table = nn.Buffer(torch.zeros(0))
        self.mean_rate = nn.Buffer(torch.zeros(0))
        self.frozen = nn.Buffer(torch.tensor(False))

    def pilot_paths(self, M: int) -> int:
        return self.paths or max(256, 4096 // M)

    @abstractmethod
    def blank_row(self, x: Tensor) -> Tensor:
        """A row of coefficients of the right shape, for looking at `forward` before the fit."""

    @abstractmethod
    def fit(self, pilot: Pilot) -> tuple[Tensor, Tensor]:
        """The coefficients for each fold, `(folds, N, ...)`, and the mean α on each step, `(N,)`."""

    def refit(self, pilot: Pilot, times: Tensor) -> Tensor:
        tables, mean_rate = self.fit(pilot)
        self.times, self.table, self.mean_rate = times.to(tables.device), tables[0], mean_rate
        return tables

    def freeze(self, frozen: bool = True) -> Self:
        """Keep the latest fit for later calls, on any time grid; `freeze(False)` refits again."""
        self._require_fit()
        self.frozen = torch.tensor(frozen, device=self.frozen.device)
        return self

    def coefficients(self, times: Tensor) -> Tensor:
        self._require_fit()
        step = torch.searchsorted(self.times[1:-1].cpu().double(), (times[:-1] + times[1:]) / 2)
        return self.table[step]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw α, averaged over the pilot paths, against time."""
        import matplotlib.pyplot as plt

        self._require_fit()
        ax = ax or plt.subplots()[1]
        ax.plot(self.times[1:].cpu(), self.mean_rate.cpu())
        ax.set(xlabel="t", ylabel="mean α", yscale="symlog")
        return ax

    def _require_fit(self) -> None:
        if not len(self.times):
            raise DivkerError(
                f"The {type(self).__name__} schedule has not been fitted. Call a ScoreEstimator with it once; "
                "`estimator.alpha` then holds the fit."
            )


class Auto(FittedSchedule):
    """The α that minimises `E|ν'|²` on each step, as a linear function of the contraction and of σ².

    Args:
        per_coordinate: fit a rate for each coordinate, rather than one for the whole state.
        paths: the number of pilot paths; by default 4096 / M, and at least 256.
    """

    def __init__(self, per_coordinate: bool = True, paths: int | None = None) -> None:
        super().__init__(paths)
        self.per_coordinate = per_coordinate

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        if row.shape[-1] not in (1, x.shape[1]):
            raise DivkerError(f"α was fitted for {row.shape[-1]} coordinates, but x has {x.shape[1]}. Fit it again.")
        return _rate(row.unbind(), self._features(system, t, x))

    def blank_row(self, x: Tensor) -> Tensor:
        return x.new_zeros(3, x.shape[1] if self.per_coordinate else 1)

    def _features(self, system: FlatSDE, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        # ∂Fᵢ/∂xᵢ through a fixed probe: α must be a function of x, and need not be an exact one.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], int(x.shape[1])).tolist()
        z = torch.tensor(signs, dtype=x.dtype, device=x.device).expand_as(x)
        slope = z * linearise(partial(system.F, t), x)[1](z)
        variance = system.noise.variance(system.sigma(t, x))
        return (slope, variance) if self.per_coordinate else (slope.mean(1, True), variance.mean(1, True))

    def fit(self, pilot: Pilot) -> tuple[Tensor, Tensor]:
        def fit_step(clock: Tensor, x: Tensor, nu: Tensor, draw: Tensor, bits: Tensor) -> tuple[Tensor, ...]:
            _, t_next, dt, keep = clock.unbind()
            # Each path takes the step with ΔB and with −ΔB, which cancels the fit's noise of order 1/√dt.
            both = (torch.cat(pair) for pair in ((x, x), (nu, nu), (draw, -draw), (bits, bits)))
            x, carried, kernel = pilot.step.branches(clock, *both)
            features = self._features(pilot.step.system, t_next, x)
            x, carried, kernel, *split = (v.view(2, pilot.folds, -1, v.shape[1]) for v in (x, carried, kernel, *features))
            rows = self._least_squares(split, carried, kernel, keep) / dt
            rate = _rate(rows[:, :, None].unbind(1), [feature[0] for feature in split])
            nu = mix(carried[0].flatten(0, 1), kernel[0].flatten(0, 1), rate.flatten(0, 1) * dt, keep)
            return x[0].flatten(0, 1), nu, rows, rate.clamp(max=1 / dt).mean()

        x, nu, steps = pilot.x, pilot.nu, len(pilot.clocks)
        example = (pilot.clocks[0], x, nu, *next(iter(pilot.noise)))
        advance = pilot.accelerate(fit_step, [a.contiguous() for a in example], 0, Workload(2 * steps, 4 * steps * x.numel()))
        tables, rates = [], []
        for clock, (draw, bits) in zip(pilot.clocks, pilot.noise, strict=False):
            x, nu, rows, rate = advance(clock, x, nu, draw, bits)
            tables.append(rows)
            rates.append(rate)
        return _smoothed(torch.stack(tables, 1), pilot.clocks[:, 2]), torch.stack(rates)

    def _least_squares(self, features: list[Tensor], carried: Tensor, kernel: Tensor, keep: Tensor) -> Tensor:
        """The weights `(folds, 3, M or 1)` of `a = w₀ + w₁f₁ + w₂f₂` that minimise `|carried − a gap|²`."""
        axes = (0, 2) if self.per_coordinate else (0, 2, 3)

        def total(values: Tensor) -> Tensor:
            # A pilot path that blows up is left out; if a returned path does too, that is reported.
            return values.nan_to_num(0, 0, 0).sum(axes, keepdim=True)

        gap = carried - kernel
        weight, target = gap * gap, carried * gap
        mass = total(weight) + _TINY
        # Gram-Schmidt on the features, under the weights. The ridge silences a feature that does not vary.
        mean_1, mean_2 = (total(weight * feature) / mass for feature in features)
        f_1, f_2 = features[0] - mean_1, features[1] - mean_2
        norm_1 = total(weight * f_1 * f_1) + _RIDGE * mass * mean_1**2 + _TINY
        overlap = total(weight * f_1 * f_2) / norm_1
        rest = f_2 - overlap * f_1
        w_2 = total(target * rest) / (total(weight * rest * rest) + _RIDGE * mass * mean_2**2 + _TINY)
        w_1 = total(target * f_1) / norm_1 - w_2 * overlap
        w_0 = total(target) / mass - w_1 * mean_1 - w_2 * mean_2
        # The step that erases ν₀ has keep = 0, and a = 1 whatever the fit says.
        return torch.cat([1 - keep + keep * w_0, keep * w_1, keep * w_2], 2)[0]


_RIDGE, _TINY = 1e-3, 1e-30


def _smoothed(tables: Tensor, dt: Tensor) -> Tensor:
    """Average each step's fit with its neighbours', which is worth several times the pilot paths.

    The window widens with the step's number, since α may change as fast as 1/t.
    """
    n = torch.arange(len(dt), device=dt.device)
    reach = (n // 4).clamp(max=12)
    total, span = torch.zeros_like(tables), torch.zeros_like(dt)
    for offset in range(-12, 13):
        neighbour = (n + offset).clamp(0, len(dt) - 1)
        weight = dt[neighbour] * ((reach >= abs(offset)) & (neighbour == n + offset))
        total, span = total + weight[:, None, None] * tables[:, neighbour], span + weight
    return total / span[:, None, None]


def _rate(weights: Any, features: Any) -> Tensor:
    return torch.addcmul(torch.addcmul(weights[0], weights[1], features[0]), weights[2], features[1]).clamp(min=0)


class Safe(FittedSchedule):
    """The paper's rule: a constant α above the growth rate `log|Dᵀ| / T` of the homogeneous equation.

    Args:
        margin: α is this times the largest rate among the pilot paths.
        paths: the number of pilot paths.
    """

    def __init__(self, margin: float = 1.5, paths: int | None = None) -> None:
        super().__init__(paths)
        self.margin = check_number("margin", margin, least=1)

    def blank_row(self, x: Tensor) -> Tensor:
        return x.new_zeros(())

    def fit(self, pilot: Pilot) -> tuple[Tensor, Tensor]:
        x, noise = pilot.x, iter(pilot.noise)
        w = nn.functional.normalize(next(noise)[0], dim=1)
        growth = x.new_zeros(len(x))
        for clock, (draw, bits) in zip(pilot.clocks, noise, strict=False):
            # The step is affine in ν, so the difference from ν = 0 is its homogeneous part.
            source = pilot.step.branches(clock, x, torch.zeros_like(w), draw, bits)[1]
            x, carried, _ = pilot.step.branches(clock, x, w, draw, bits)
            size = (carried - source).norm(dim=1)
            w, growth = (carried - source) / size[:, None], growth + size.log()
        rate = growth.nan_to_num(0, 0, 0).view(pilot.folds, -1).amax(1) / pilot.clocks[:, 2].sum()
        tables = (self.margin * rate.clamp(min=0))[:, None].repeat(1, len(pilot.clocks))
        return tables, tables[0]
