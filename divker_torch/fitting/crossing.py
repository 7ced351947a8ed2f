"""Takes particles across their gaps, so that they end at what was observed, and weights them.

Let b be the standard normal noise of the last steps of a gap, its *window*, and of the measurement. Let the columns of
Q span the directions of b that move the observed values y. All other noise is drawn from its own law, and Newton's
method finds the coefficients c of Q that lead to y. Then `N(c) / |det ∂y/∂c|` is an unbiased sample of the density of
y, and the path is a bridge with that weight. For a linear SDE, and a window that fills the gap, the sample is exact.

Particles are `(C, M, G, N)`: C copies, M coordinates, G gaps and N particles each. The first copy is the *leader*. The
others take the same noise under slightly other parameters, so the differences of their weights give the score.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from divker_torch.fitting.grid import Grid
from divker_torch.fitting.problem import Problem
from divker_torch.fitting.start import Start
from divker_torch.fitting.stepping import Stepper
from divker_torch.fitting.window import Window, directions
from divker_torch.solvers.randomness import seeded
from divker_torch.systems.calculus import basis

_BLOCK = 16  # steps whose noise is drawn at once
_REMEASURE = 4  # steps, after which the particles' variance is measured again


class Crossed(NamedTuple):
    x: Tensor
    log_weights: Tensor  # (C, G, N)
    surprise: Tensor  # |c|² for each seen value, (G, N); it is about 1 where the model is right
    path: Tensor | None = None  # the leader's states at the times of the grid, (times, M, G, N)


@dataclass(frozen=True)
class Crossing:
    problem: Problem
    stepper: Stepper
    grid: Grid
    points: np.ndarray  # the parameters of each copy
    stride: int = 1  # 2 takes each pair of steps as one, under the same Brownian motion
    records: bool = False  # whether to return the paths

    def __call__(self, rows: np.ndarray, x: Tensor, seed: int, observes: bool = True) -> Crossed:
        """Across the gaps that lead to these `rows`. Unless it `observes` them, the paths are free."""
        G, N = x.shape[2:]
        steps = int(self.grid.steps[rows].max())
        generator = seeded(seed, device=x.device)
        precise = self.grid.timings(rows, self.stride)
        timings = precise.to(x)
        windows = -(-self.grid.windows[rows] // self.stride) * (observes and self.stepper.directions > 0)
        free = len(timings) - int(windows.max())
        noises = self._noises(steps, x, generator)
        path = [x[0].flatten(1)] if self.records else None
        surprise = x.new_ones(G, N)
        is_guided = self.grid.guided and windows.any()
        left = (self.grid.times[rows, -1] - precise[:free, :, 0]).to(x) if is_guided else None
        x, log_weights = self._free_steps(rows, timings[:free], x, noises, path, left)
        if windows.any():
            is_steered = torch.from_numpy(np.arange(free, len(timings))[:, None] >= len(timings) - windows).to(x.device)
            pinned = self._pinned(rows, timings[free:], is_steered, x, torch.stack(list(noises)), generator, path)
            x = pinned.x
            log_weights = log_weights + pinned.log_weights
            surprise = pinned.surprise
        elif observes:
            log_weights = log_weights + self.log_likelihood(rows, x)
        log_weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf).where(x.sum(1).isfinite(), -math.inf)
        return Crossed(x, log_weights, surprise, None if path is None else torch.stack(path).unflatten(2, (G, N)))

    def copies(self) -> Iterator[int]:
        """Their numbers; while one is the latest, its parameters are the SDE's."""
        for k, values in enumerate(self._values):
            self.problem.parameters.load(values)
            yield k

    @cached_property
    def _values(self) -> list[list[Tensor]]:
        return [self.problem.parameters.as_tensors(point) for point in self.points]

    def starts(self) -> list[Start]:
        """Of each copy."""
        return [self.problem.start.now() for _ in self.copies()]

    def log_likelihood(self, rows: np.ndarray, x: Tensor) -> Tensor:
        """Of these rows, given the particles at their times. Exact observations count for nothing."""
        problem = self.problem
        space = self.stepper.system.space
        y = problem.rows.values[rows].to(x)
        N = x.shape[3]
        if problem.measurement.function is None:
            noise = problem.noise(self.points, rows).to(x)[:, :, None]
            z = space.difference(x.movedim(1, 3), y[:, None]) / noise
            return (-z * z / 2 - (noise * math.sqrt(math.tau)).log()).where((noise > 0) & ~y.isnan()[:, None], 0).sum(3)
        found = torch.zeros_like(x[:, 0])
        for k in self.copies():
            for together in problem.measured_together(rows):
                at = torch.from_numpy(together).to(x.device)
                t = x.new_full((), problem.rows.times[rows[together][0]])
                states = space.inside(space.end_step(x[k][:, at].flatten(1).T))
                context = problem.context(rows[together], N)
                log_prob = problem.measurement.log_prob(t, states, context, y[at].repeat_interleave(N, 0))
                found[k, at] = log_prob.view(-1, N).to(x)
        return found

    def _noises(self, steps: int, x: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
        """For each step, `(channels and coins, G, N)`."""
        K = self.stepper.channels
        for first in range(0, steps, _BLOCK):
            b = _antithetic((min(_BLOCK, steps - first), K + self.stepper.coins, *x.shape[2:]), x, generator)
            b = b if self.stride == 1 else (b[::2] + b[1::2]) / 2**0.5
            b[:, K:].sign_()
            yield from b

    def _free_steps(
        self,
        rows: np.ndarray,
        timings: Tensor,
        x: Tensor,
        noises: Iterator[Tensor],
        path: list[Tensor] | None,
        left: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Those before the window. With the time that is `left` at each, they are guided towards the rows."""
        C, M, G, N = x.shape
        log_weights = torch.zeros_like(x[:, 0])
        states = [copy.flatten(1).T for copy in x]
        variance = x.new_ones(()).expand(G * N, M)
        for n, timing in enumerate(timings):
            leader = states[0]
            b = next(noises).flatten(1).T
            timing = timing.repeat_interleave(N, 0)
            if C > 1 and (n < _REMEASURE or n % _REMEASURE == 0):
                variance = leader.T.reshape(M, G, N).nan_to_num(0, 0, 0).var(2).repeat_interleave(N, 1).T
            if left is not None and (is_near := left[n] <= self.grid.guided).any():
                self.problem.parameters.load(self._values[0])
                y = self.problem.rows.values[rows].to(x)
                noise = self.problem.noise(self.points[:1], rows)[0].to(x)
                aim = y.nan_to_num(0), left[n, :, None], (noise**2).where(is_near[:, None] & ~y.isnan(), math.inf)
                b, change = self.stepper.guided(timing, leader, b, *(part.T.repeat_interleave(N, 1).T for part in aim))
                log_weights += change.reshape(G, N)
            for k in self.copies():
                states[k], change = self.stepper.free(timing, states[k], b, leader, variance)
                log_weights[k] += change.reshape(G, N)
            if path is not None:
                path.append(states[0].T)
        return torch.stack([state.T for state in states]).view(x.shape) if len(timings) else x, log_weights

    def _pinned(
        self,
        rows: np.ndarray,
        timings: Tensor,
        is_steered: Tensor,
        x: Tensor,
        b: Tensor,
        generator: torch.Generator,
        path: list[Tensor] | None,
    ) -> Crossed:
        """Through the window, whose steps are `(steps, G, ·)`, to the rows."""
        problem = self.problem
        columns = self.problem.seen_columns
        space = self.stepper.system.space
        C, M, G, N = x.shape
        y = problem.rows.values[rows].to(x)
        seen = ~y[:, columns].isnan()
        # A value that was not seen is given noise of its own and nothing else, so that its coefficient is 0.
        noise = problem.noise(self.points, rows)[..., columns].to(x)
        errors = torch.diag_embed(noise.where(seen, 1))
        log_weights = -seen.sum(1, keepdim=True).to(x) * (math.log(math.tau) / 2)
        if space.codimension(M) and problem.measurement.is_exact:
            # A sphere's coordinates are one more than its dimensions, so noise across it takes that one.
            width = self.stepper.system.scale[space.on_spheres(y).int().argmax()]
            across = torch.stack([unit - space.tangent(y, unit) for unit in basis(y)], 1).nan_to_num(0)
            radii = across.diagonal(dim1=1, dim2=2).sum(1).round()
            errors = errors + width * across[:, columns][..., columns]
            log_weights = log_weights + (radii * (width * math.sqrt(math.tau)).log() + space.log_unit(y))[:, None]
        y = y.where(~y.isnan(), x[0, :, :, 0].T)
        measured = _antithetic((len(columns), G, N), x, generator)
        problem.parameters.load(self._values[0])
        Q, c, lengths = directions(
            self.stepper, timings, is_steered, x[0], y, columns, seen, errors[0], problem.sweeps, generator
        )
        window = Window.of(self.stepper, timings, b, measured, Q, y[:, columns], columns, seen, errors, lengths)
        x = x.flatten(2)
        c = c.T.repeat_interleave(N, 1)
        if space.has_walls or space.has_sheets or space.circles(x[0].T)[1].any():
            window, chosen = window.towards_an_image(space, x[0], c, y.repeat_interleave(N, 0), generator)
            log_weights = log_weights + chosen.reshape(G, N)
        c, is_solved = window.solve(x[0], c)
        ends, log_densities, squares = zip(
            *(window.finish(k, x[k], c, path if k == 0 else None) for k in self.copies()), strict=True
        )
        if space.has_walls:
            is_solved &= window.is_on_its_side(space, ends[0], y.repeat_interleave(N, 0))
        log_weights = (log_weights + torch.stack(log_densities).reshape(C, G, N)).where(
            is_solved.reshape(G, N), -math.inf
        )
        return Crossed(
            torch.stack(ends).reshape(C, M, G, N),
            log_weights,
            squares[0].reshape(G, N) / seen.sum(1, keepdim=True).clamp(min=1),
        )


def _antithetic(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normals, of which neighbours along the last axis are opposite. Float32 is much quicker to draw."""
    half = torch.randn(*shape[:-1], shape[-1] // 2, generator=generator, device=like.device, dtype=torch.float32)
    return torch.stack([half, -half], -1).flatten(-2).to(like.dtype)
