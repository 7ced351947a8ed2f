"""Draws from `p(x) exp f(x)`, for a model's law p and any log-likelihood f.

The twist is `λₜ f(x̂)`, where x̂ is a guess at the end of a reverse path. Pilot paths give that guess by least squares,
so it serves any process. The factor `λₜ = 1 / (1 + σₜ² c)` allows for the guess's variance σₜ² and the curvature c of
f; it is exact for a Gaussian measurement of Gaussian data.

The particles run in independent *islands*. If these disagree on the evidence `E exp f`, too few particles carry the
result, and it is run again with more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.diffusion.flow import Flow
from divker_torch.diffusion.particles import Look, steered, step_back
from divker_torch.diffusion.preconditioning.moments import times as product
from divker_torch.diffusion.samplers import check_finite, steps_down
from divker_torch.errors import DivkerError, SimulationError, check_count, check_number, shape_or_type
from divker_torch.limits import Budget, check_output_size
from divker_torch.solvers.randomness import draw_seed, seeded, systematic
from divker_torch.systems.calculus import Field, vjp_now

_PILOT = Budget(2**15, 32, 512)  # paths, which are kept whole
_FIRST = Budget(2**17, 128, 2048)  # particles in all, at the least
_MOST = Budget(2**22, 512, 2**17)  # and at the most, unless more are asked for; so many take minutes on a CPU
_PATHS_A_FEATURE = 16  # for a guess that mixes the coordinates
_RIDGE = 1e-3


@dataclass(frozen=True)
class _Guess:
    """`x̂ = x + offset + (x, pull) · slopes` at one time, with the `variance` of the true end about it."""

    offset: Tensor
    slopes: tuple[Tensor, Tensor]  # matrices, or their diagonals
    variance: Tensor

    @classmethod
    def fitted(cls, x: Tensor, pull: Tensor, move: Tensor) -> "_Guess":
        """To paths that go on to `x + move`. It is solved in float64 on the CPU."""
        P, M = x.shape
        like = x
        x, pull, move = (part.cpu().double() for part in (x, pull, move))
        is_mixed = P >= _PATHS_A_FEATURE * 2 * M
        # Problems, paths, features: one problem for all the coordinates, or one for each.
        features = torch.cat([x, pull], 1)[None] if is_mixed else torch.stack([x.T, pull.T], 2)
        spread = features.std(1, keepdim=True).clamp(min=1e-30)
        u = (features - features.mean(1, keepdim=True)) / spread
        gram = u.mT @ u + _RIDGE * P * torch.eye(u.shape[2])
        solution = torch.linalg.solve(gram, u.mT @ (move[None] if is_mixed else move.T[..., None])) / spread.mT
        by_x, by_pull = solution[0].chunk(2) if is_mixed else solution[..., 0].T
        left = move - product(x, by_x) - product(pull, by_pull)
        offset, by_x, by_pull, variance = (
            moved_like(part, like) for part in (left.mean(0), by_x, by_pull, left.var(0))
        )
        return cls(offset, (by_x, by_pull), variance)

    def __call__(self, x: Tensor, pull: Tensor) -> Tensor:
        return x + self.offset + product(x, self.slopes[0]) + product(pull, self.slopes[1])


class Posterior:
    """`flow(rows)` is the model for that many states, and `f` takes flat states."""

    islands = 16  # they give the evidence's error to a fifth of itself
    fewest_steps = 128  # Euler steps of the reverse SDE
    worth = 0.025  # over the tolerance: the share of the draws that the particles must be worth, so that few repeat
    spare = 1.5  # times the particles that seem to be needed
    hopeless = 4  # times the most; if the need seems that large, no more are tried

    def __init__(self, flow: Callable[[int], Flow], f: Field, steps: int, generator: torch.Generator | None) -> None:
        self.flow = flow
        self.f = f
        self.steps = steps
        self.generator = generator
        self.M = flow(1).like.shape[1]
        self.times = flow(1).process.times(max(self.fewest_steps, steps) + 1)
        self.guesses, ends = self._pilot()
        values = self._checked(ends)
        # A guess that is worse than any true sample says nothing more, and may be outside the domain of f.
        self.floor = float(values[values.isfinite()].min()) if values.isfinite().any() else 0.0
        self.shares = self._shares(ends, values)

    def draw(self, n: int, particles: int, tolerance: float, rows_at_once: int) -> Tensor:
        """n states, from at least that many `particles` for each."""
        count = max(n * particles, _FIRST.rows(self.M))
        check_output_size(4 * count * self.M)
        most = max(4 * count, _MOST.rows(self.M))
        while True:
            x, log_weights = self._islands(math.ceil(count / self.islands), rows_at_once)
            weights = log_weights.flatten().softmax(0).nan_to_num(0).view_as(log_weights)
            error = float(weights.sum(1).std()) * self.islands**0.5 if weights.any() else 1.0
            worth = 1 / float(weights.square().sum()) if weights.any() else 0.0
            shortfall = max((error / tolerance) ** 2, n * min(1, self.worth / tolerance) / max(worth, 1))
            if shortfall <= 1 and worth:
                order = torch.randperm(n, generator=seeded(draw_seed(self.generator))).to(x.device)
                return x[systematic(weights.view(1, -1), n, self.generator)[0, order]]
            if count == most or shortfall * count > self.hopeless * most:
                raise SimulationError(
                    f"Expected enough particles to carry the posterior, but {count:,} of them are worth {worth:,.0f} "
                    f"draws, and give its evidence to {error:.0%} only. The measurement is too sharp, or too unlikely "
                    "under the model. Try more `particles`, or a wider likelihood that torch can differentiate; a "
                    "larger `tolerance` accepts rougher draws."
                )
            count = min(most, math.ceil(count * max(2, self.spare * shortfall)))

    def _islands(self, size: int, rows_at_once: int) -> tuple[Tensor, Tensor]:
        """All their states, and the log-weights `(islands, size)`."""
        states = []
        log_weights = []
        for islands in torch.arange(self.islands).split(max(1, rows_at_once // size)):
            flow = self.flow(len(islands) * size)
            start = flow.at_T(self.steps, self.generator)
            found = steered(flow.reversal, partial(self._look, flow), start, len(islands), self.times, self.generator)
            states.append(flow.denoised(found.x))
            own = found.log_weights + self._checked(states[-1]).view(-1, size)
            log_weights.append(own + found.log_evidence[:, None])
        return torch.cat(states), torch.cat(log_weights)

    def _look(self, flow: Flow, n: int, t: Tensor, x: Tensor) -> Look:
        if not self.shares[n]:
            return Look(torch.zeros_like(x[:, 0]), torch.zeros_like(x), flow.reversal.pull(t, x))

        def guessed(x: Tensor) -> tuple[Tensor, Tensor]:
            pull = flow.reversal.pull(t, x)
            return self.guesses[n](x, pull), pull

        end, pull_back, pull = vjp_now()(guessed, x, has_aux=True)
        value, slope = self._with_slope(end)
        is_usable = value.isfinite() & (value > self.floor)
        twist = self.shares[n] * (value - self.floor).where(is_usable, 0)
        return Look(twist, pull_back(self.shares[n] * slope * is_usable[:, None])[0], pull)

    def _pilot(self) -> tuple[list[_Guess], Tensor]:
        """A guess for each step back, and samples from the model."""
        flow = self.flow(_PILOT.rows(self.M))
        reversal = flow.reversal
        x = flow.at_T(self.steps, self.generator)
        seen = []
        for t, _, dt in steps_down(self.times, x):
            seen.append((x, pull := reversal.pull(t, x)))
            x = step_back(reversal, t, dt, x, reversal.increment(x, dt, self.generator), pull)
        ends = flow.denoised(check_finite(x, self.times[0]))
        return [_Guess.fitted(x, pull, flow.process.space.difference(ends, x)) for x, pull in seen], ends

    def _shares(self, ends: Tensor, values: Tensor) -> list[float]:
        """λₜ. For a Gaussian measurement `|∇f|² = 2c (max f − f)`, so c shows in how both vary among the likelier ends.

        An f with no gradient gets no twist, which leaves plain importance sampling.
        """
        likelier = values.isfinite() & (values >= values.median())
        try:
            squares = self._with_slope(ends)[1][likelier].square()
        except RuntimeError:  # it has just run without gradients
            squares = ends[:0]
        if len(squares) < 2 or not squares.any():
            return [0.0] * len(self.guesses)
        variances = torch.stack([guess.variance for guess in self.guesses])
        sharpness = (variances @ squares.T).std(1) / (2 * values[likelier].std())
        shares: list[float] = (1 / (1 + sharpness)).nan_to_num(0).tolist()
        return shares

    def _with_slope(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """By plain autograd, which takes more kinds of function than `torch.func` does."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            value = self.f(x)
            (slope,) = torch.autograd.grad(value.sum(), x)
        return moved_like(value.detach(), x), slope.nan_to_num(0, 0, 0)

    def _checked(self, x: Tensor) -> Tensor:
        value = self.f(x)
        if not (isinstance(value, Tensor) and value.shape == (len(x),) and value.is_floating_point()):
            raise DivkerError(
                f"Expected log_likelihood to return one float for each of the {len(x)} rows, but got "
                f"{shape_or_type(value)}. Try summing over all axes but the first."
            )
        if (value.isnan() | value.isposinf()).any():
            raise DivkerError(
                "Expected a log-likelihood that is finite or -inf, but it gave NaN or +inf for a sample of the model. "
                "Try -inf for a row that is ruled out."
            )
        return moved_like(value, x)


def check_request(f: Any, particles: int, tolerance: float, trajectory: bool, has_one_condition: bool) -> None:
    check_count("particles", particles)
    check_number("tolerance", tolerance, above=0)
    if not callable(f):
        raise DivkerError(
            f"Expected a function as log_likelihood, but got {shape_or_type(f)}. Try one that takes a batch of rows, "
            "and returns a number for each."
        )
    if trajectory or not has_one_condition:
        raise DivkerError(
            "Expected one condition and no trajectory for a posterior, whose particles are resampled together, but got "
            f"{'trajectory=True' if trajectory else 'several conditions'}. Try a call for each condition, without it."
        )
