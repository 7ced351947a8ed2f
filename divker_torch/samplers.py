"""Samplers: ways to run a forward SDE backward, given its score s. With `D = ΣΣᵀ`:

    reverse SDE         dx = (F − D s − ∇·D) dt + Σ dB
    probability flow    dx = (F − ½ D s − ½ ∇·D) dt

both with time running down. `∇·D` vanishes for additive noise only.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from divker_torch.paths.grid import Times, as_times
from divker_torch.paths.randomness import beside, normal_like
from divker_torch.errors import SimulationError, check_count, check_number
from divker_torch.estimator.coercion import check_start
from divker_torch.limits import MAX_STEPS
from divker_torch.origin import Remembered
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, FlatSDE

__all__ = ["Midpoint", "PredictorCorrector", "ProbabilityFlow", "ReverseSDE", "Sampler"]

_LOOK_EVERY = 16

Score = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Reversal:
    """A forward SDE with its score, on flat states."""

    system: FlatSDE
    score: Score
    memory: dict[str, Tensor] = field(default_factory=dict)  # for a sampler, from one step to the next

    @classmethod
    def of(cls, sde: SDE, score: Score, t: Tensor, x: Tensor, dt: float | None = None) -> "Reversal":
        """For use at any time; `t` is one at which to try the coefficients."""
        system = inspect(sde, t, x, derivatives=0, dt=dt).system
        return cls(system, lambda t, x: score(t, system.unflatten(x)).flatten(1))

    def increment(self, x: Tensor, dt: Tensor, generator: torch.Generator | None) -> Tensor:
        return normal_like(x.new_empty(len(x), self.system.channels), generator) * dt.sqrt()

    def pull(self, t: Tensor, x: Tensor, score: Tensor | None = None) -> Tensor:
        """`D s + ∇·D`."""
        noise = self.system.noise
        pull = noise.apply_D(self.system.sigma(t, x), self.score(t, x) if score is None else score)
        return pull if self.system.additive else pull + noise.div_D(partial(self.system.sigma, t), x)

    def velocity(self, t: Tensor, x: Tensor) -> Tensor:
        return self.system.F(t, x) - 0.5 * self.pull(t, x)

    def step_back(self, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor, score: Tensor | None = None) -> Tensor:
        """An Euler-Maruyama step of the reverse SDE, from t to t − dt."""
        drift = self.pull(t, x, score) - self.system.F(t, x)
        return x + drift * dt + self.system.noise.apply(self.system.sigma(t, x), dB)


def steps_down(times: Tensor, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """`(t, t − dt, dt)` for each step down the increasing `times`."""
    return zip(*(values.flip(0).to(like) for values in (times[1:], times[:-1], times.diff())), strict=True)


def check_finite(x: Tensor, t: Tensor) -> Tensor:
    if not all_finite(x):
        raise SimulationError(
            f"At t = {float(t):.4g} or shortly before, the sampler's paths blew up. Raise its number of steps or lower "
            "the guidance; if that does not help, the score is poor there and needs more training."
        )
    return x


class Sampler(ABC, Remembered):
    """A sampler is one `step`. `steps` is the number that a trained model takes with it."""

    def __init__(self, steps: int = 256) -> None:
        self.steps = check_count("sampler.steps", steps, most=MAX_STEPS)

    @property
    def euler_steps(self) -> int:
        """The number of first-order steps that are about as good. Imputation takes those."""
        return self.steps

    @abstractmethod
    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Move the flat states `x` from time t down to `t_next = t − dt`."""

    @torch.no_grad()
    def __call__(
        self, sde: SDE, score: Score, x: Tensor, times: Times, generator: torch.Generator | None = None
    ) -> Tensor:
        """Carry `x`, `(B, *event)`, from the last of the increasing `times` down to the first."""
        check_start(x)
        grid = as_times("times", times, -1e300).reshape(-1)
        longest = float(grid.diff().max()) if len(grid) > 1 else 0.0
        reversal, flat = Reversal.of(sde, score, grid[-1], x, longest), x.flatten(1)
        generator = beside(x, generator)
        for n, (t, t_next, dt) in enumerate(steps_down(grid, x), 1):
            flat = self.step(reversal, t, t_next, dt, flat, generator)
            if n % _LOOK_EVERY == 0 or n == len(grid) - 1:  # a look waits for the device
                check_finite(flat, t)
        return (flat if reversal.system.domain is None else reversal.system.domain.inside(flat)).view(x.shape)


class Midpoint(Sampler):
    """Of second order at one call of the score a step, under any noise.

    It follows `dx = (F − ½ (1 + noise) (D s + ∇·D)) dt + √noise Σ dB`, which has the same densities for any `noise`:
    0 is the probability flow, and 1 the reverse SDE. A step adds half its noise, moves by the drift, and adds the other
    half. The drift is taken at mid-step, at a state that the drift of the step before predicts. The noise needs no
    network, so it comes in smaller pieces, whose number grows with `steps`.
    """

    def __init__(self, steps: int = 47, noise: float = 0.5) -> None:
        super().__init__(steps)
        self.noise = check_number("sampler.noise", noise, least=0)

    @property
    def euler_steps(self) -> int:
        return max(256, self.steps)

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        # Halfway in √t, which is how the noise has grown.
        middle = torch.where(t_next > 0, ((t.sqrt() + t_next.sqrt()) / 2) ** 2, t - dt / 2)
        x = self._shaken(reversal, t, t - middle, x, generator)
        guess = x + reversal.memory.get("drift", 0.0) * (t - middle)
        drift = (1 + self.noise) / 2 * reversal.pull(middle, guess) - reversal.system.F(middle, guess)
        reversal.memory["drift"] = drift
        return self._shaken(reversal, middle, middle - t_next, x + drift * dt, generator)

    def _shaken(
        self, reversal: Reversal, t: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        system, pieces = reversal.system, 1 if reversal.system.additive else min(16, math.ceil(self.steps / 8))
        for k in range(pieces * bool(self.noise)):
            sigma = system.sigma(t - dt * ((k + 0.5) / pieces), x)
            x = x + system.noise.apply(sigma, reversal.increment(x, dt * (self.noise / pieces), generator))
        return x


class ReverseSDE(Sampler):
    """Euler-Maruyama on the reverse SDE."""

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return reversal.step_back(t, dt, x, reversal.increment(x, dt, generator))


class PredictorCorrector(ReverseSDE):
    """After each reverse step, `corrections` Langevin steps of length `size · dt`, which leave the density be."""

    def __init__(self, steps: int = 256, corrections: int = 1, size: float = 0.5) -> None:
        super().__init__(steps)
        self.corrections = check_count("sampler.corrections", corrections, most=1000)
        self.size = check_number("sampler.size", size, above=0)

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        x, h, system = super().step(reversal, t, t_next, dt, x, generator), self.size * dt, reversal.system
        for _ in range(self.corrections):
            kick = system.noise.apply(system.sigma(t_next, x), reversal.increment(x, h, generator))
            x = x + 0.5 * h * reversal.pull(t_next, x) + kick
        return x


class ProbabilityFlow(Sampler):
    """Heun's method on the probability-flow ODE."""

    def __init__(self, steps: int = 64) -> None:
        super().__init__(steps)

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return heun(reversal.velocity, t, t_next, -dt, x)


def heun(velocity: Score, t: Tensor, t_next: Tensor, dt: Tensor, y: Tensor) -> Tensor:
    first = velocity(t, y)
    return y + dt / 2 * (first + velocity(t_next, y + dt * first))
