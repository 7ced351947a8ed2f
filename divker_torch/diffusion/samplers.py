"""Ways to run a forward SDE backward, given its score. `divker_torch.samplers` has the equations."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from divker_torch.errors import SimulationError, check_count, check_number
from divker_torch.formats.origin import Remembered
from divker_torch.limits import MAX_STEPS
from divker_torch.solvers.grid import Times, as_times
from divker_torch.solvers.randomness import generator_for
from divker_torch.solvers.schemes import Euler, Integrator, Scheme
from divker_torch.systems.calculus import all_finite
from divker_torch.systems.flat import FlatSDE
from divker_torch.systems.inspection import inspect
from divker_torch.systems.sde import SDE, check_states

_CHECK_EVERY = 16  # steps; a check waits for the device
_EULER_STEPS = 256  # of first order, about as good as the default's second-order ones
_STEPS_A_PIECE, _MOST_PIECES = 8, 16  # of the noise in `Midpoint`; its error then falls as the drift's does

Score = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Reversal:
    """A forward SDE with its score, on flat states."""

    system: FlatSDE
    score: Score
    memory: dict[str, Tensor] = field(default_factory=dict)  # for a sampler, from one step to the next
    scheme: Scheme = field(default_factory=Euler)

    usual_noise: ClassVar[float] = 0.5  # the share that `Midpoint` takes by default

    @classmethod
    def of(cls, sde: SDE, score: Score, t: Tensor, x: Tensor, dt: float | None = None) -> "Reversal":
        """For use at any time; `t` is one at which to try the coefficients."""
        system = inspect(sde, t, x, derivatives=0, dt=dt).system

        def flat_score(t: Tensor, x: Tensor) -> Tensor:
            return system.space.extended_score(x, lambda y: score(t, system.unflatten(y)).flatten(1))

        return cls(system, flat_score)

    def increment(self, x: Tensor, dt: Tensor, generator: torch.Generator | None) -> Tensor:
        """Brownian increments over `dt`, for paths like `x`."""
        return Integrator(self.system).increment(x, dt, generator)

    def pull(self, t: Tensor, x: Tensor, score: Tensor | None = None) -> Tensor:
        """`D s + ∇·D`."""
        noise = self.system.noise
        pull = noise.apply_D(self.system.sigma(t, x), self.score(t, x) if score is None else score)
        return pull if self.system.additive else pull + noise.div_D(partial(self.system.sigma, t), x)

    def velocity(self, t: Tensor, x: Tensor) -> Tensor:
        """Of the probability flow, forward in time."""
        return self.system.F(t, x) - 0.5 * self.pull(t, x)

    def step_back(self, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor, score: Tensor | None = None) -> Tensor:
        """A step of the reverse SDE, from t to t − dt. `score` is that at `(t, x)`, if it is at hand."""
        return self.backward(lambda t, x: self.pull(t, x, score) - self.system.F(t, x))(t, dt, x, dB)

    def backward(self, drift: Score) -> Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]:
        """The step `(t, dt, x, dB) -> x'` from t to t − dt, under the SDE's own noise and this drift."""
        integrator = Integrator(self.system.backward(drift), self.scheme)
        return lambda t, dt, x, dB: integrator.step(-t, dt, x, dB)


@dataclass(frozen=True, kw_only=True)
class FlowReversal(Reversal):
    """The same from the velocity of the probability flow, which needs no division by the noise."""

    flow: Score

    # Steps of noise would blur what degenerate noise conserves, and the flow alone is what was learned.
    usual_noise: ClassVar[float] = 0.0

    def pull(self, t: Tensor, x: Tensor, score: Tensor | None = None) -> Tensor:
        return 2 * (self.system.F(t, x) - self.flow(t, x)) if score is None else super().pull(t, x, score)

    def velocity(self, t: Tensor, x: Tensor) -> Tensor:
        return self.flow(t, x)


def steps_down(times: Tensor, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """`(t, t − dt, dt)` for each step down the increasing `times`."""
    return zip(*(values.flip(0).to(like) for values in (times[1:], times[:-1], times.diff())), strict=True)


def check_finite(x: Tensor, t: Tensor) -> Tensor:
    if not all_finite(x):
        raise SimulationError(
            f"Expected finite samples, but at t = {float(t):.4g} or shortly before, the sampler's paths blew up. Try "
            "more steps or less guidance; if that does not help, the score is poor there and needs more training."
        )
    return x


class Sampler(ABC, Remembered):
    """The base of all samplers. A new one is a subclass with a `step`.

    Args:
        steps: the number of steps that a trained model takes with it.
    """

    scheme: Scheme = Euler()  # of the steps that it takes through the `reversal`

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
        """Take one step back in time.

        Args:
            reversal: the forward SDE with its score. Its `step_back` takes a step of the reverse SDE, `velocity` is
                that of the probability flow, and `pull` gives `D s + ∇·D`.
            t, t_next, dt: the step's start, its end `t − dt`, and its length, each with no axis.
            x: the flat states at the time t, `(B, M)` for B paths of M coordinates.
            generator: the source of randomness.

        Returns:
            The states at the time `t_next`, `(B, M)`.
        """

    @torch.no_grad()
    def __call__(
        self, sde: SDE, score: Score, x: Tensor, times: Times, generator: torch.Generator | None = None
    ) -> Tensor:
        """Run an SDE backward with any score function, with no `DiffusionModel`.

        Args:
            sde: the forward SDE.
            score: a function `(t, x) -> ∇log hₜ(x)`, shaped as x, where hₜ is the density at the time t.
            x: B states at the last of the times, `(B, *event)`.
            times: the increasing times to step through. They are taken from the last to the first.
            generator: the source of randomness.

        Returns:
            The states at the first of the times, shaped as x.
        """
        check_states(x)
        grid = as_times("times", times).reshape(-1)
        longest = float(grid.diff().max()) if len(grid) > 1 else 0.0
        reversal = Reversal.of(sde, score, grid[-1], x, longest)
        states = self.walk(reversal, x.flatten(1), grid, generator_for(x, generator))
        return deque(states, maxlen=1)[0].view(x.shape)

    def walk(self, reversal: Reversal, x: Tensor, times: Tensor, generator: torch.Generator | None) -> Iterator[Tensor]:
        """For the package's own use: the flat states at each of the times, from the last to the first."""
        reversal = replace(reversal, memory={}, scheme=self.scheme)
        yield reversal.system.space.inside(x)
        for n, (t, t_next, dt) in enumerate(steps_down(times, x), 1):
            x = reversal.system.space.end_step(self.step(reversal, t, t_next, dt, x, generator))
            if n % _CHECK_EVERY == 0 or n == len(times) - 1:
                check_finite(x, t)
            yield reversal.system.space.inside(x)


class Midpoint(Sampler):
    """The default sampler: of second order at one call of the score a step, under any noise.

    A step adds half its noise, moves by the drift, and adds the other half. The drift is taken at mid-step, at a state
    that the drift of the step before predicts. The noise needs no network, so it comes in smaller pieces.

    Args:
        steps: as for `Sampler`.
        noise: the share η of the noise in `dx = (F − ½ (1 + η) (D s + ∇·D)) dt + √η Σ dB`, which has the same densities
            for any η. 0 is the probability flow, and 1 the reverse SDE. By default it is 0.5; or 0 for a model under
            an SDE of your own, whose network has learned the flow.
    """

    def __init__(self, steps: int = 47, noise: float | None = None) -> None:
        super().__init__(steps)
        self.noise = None if noise is None else check_number("sampler.noise", noise, least=0)

    @property
    def euler_steps(self) -> int:
        return max(_EULER_STEPS, self.steps)

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        # Halfway in √t, which is how the noise has grown.
        middle = torch.where(t_next > 0, ((t.sqrt() + t_next.sqrt()) / 2) ** 2, t - dt / 2)
        x = self._with_noise(reversal, t, t - middle, x, generator)
        guess = x + reversal.memory.get("drift", 0.0) * (t - middle)
        if share := self._share(reversal):
            drift = (1 + share) / 2 * reversal.pull(middle, guess) - reversal.system.F(middle, guess)
        else:
            drift = -reversal.velocity(middle, guess)
        reversal.memory["drift"] = drift
        return self._with_noise(reversal, middle, middle - t_next, x + drift * dt, generator)

    def _share(self, reversal: Reversal) -> float:
        return reversal.usual_noise if self.noise is None else self.noise

    def _with_noise(
        self, reversal: Reversal, t: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        if not (share := self._share(reversal)):
            return x
        pieces = 1 if reversal.system.additive else min(_MOST_PIECES, math.ceil(self.steps / _STEPS_A_PIECE))
        step = reversal.backward(lambda t, x: torch.zeros_like(t))
        length = dt * (share / pieces)
        for k in range(pieces):
            x = step(t - dt * ((k + 0.5) / pieces), length, x, reversal.increment(x, length, generator))
        return x


class ReverseSDE(Sampler):
    """Euler-Maruyama steps of the reverse SDE.

    Args:
        steps: as for `Sampler`.
    """

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return reversal.step_back(t, dt, x, reversal.increment(x, dt, generator))


class PredictorCorrector(ReverseSDE):
    """Steps of the reverse SDE, each followed by Langevin steps that leave the density as it is.

    Args:
        steps: as for `Sampler`.
        corrections: the number of Langevin steps after each reverse step.
        size: their length, relative to that of the reverse step.
    """

    def __init__(self, steps: int = 256, corrections: int = 1, size: float = 0.5) -> None:
        super().__init__(steps)
        self.corrections = check_count("sampler.corrections", corrections, most=1000)
        self.size = check_number("sampler.size", size, above=0)

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        x = super().step(reversal, t, t_next, dt, x, generator)
        h = self.size * dt
        langevin = reversal.backward(lambda t, x: 0.5 * reversal.pull(t, x))
        for _ in range(self.corrections):
            x = langevin(t_next, h, x, reversal.increment(x, h, generator))
        return x


class ProbabilityFlow(Sampler):
    """Heun's method on the probability-flow ODE. It is deterministic, and calls the score twice a step.

    Args:
        steps: as for `Sampler`.
    """

    def __init__(self, steps: int = 64) -> None:
        super().__init__(steps)

    def step(
        self, reversal: Reversal, t: Tensor, t_next: Tensor, dt: Tensor, x: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        return heun(reversal.velocity, t, t_next, -dt, x)


def heun(velocity: Score, t: Tensor, t_next: Tensor, dt: Tensor, y: Tensor) -> Tensor:
    first = velocity(t, y)
    return y + dt / 2 * (first + velocity(t_next, y + dt * first))
