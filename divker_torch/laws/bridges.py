"""Paths pinned at both ends, by running a law's chain backward from the end.

Each step draws its standardised noise b from a Gaussian guess at the law of b given the step's end x',

    b | x'  ≈  N(−√dt q, I + dt Σᵀ∇q)        q = Σᵀ∇log h + div Σ

and is then undone by Newton's method. The first steps are fixed by the start. The weight
`k(b) / guess(b) / det(∂x'/∂x)` corrects the guess exactly, so the mean weight is an unbiased estimate of the chain's
transition density, whatever the error of the score.

On the way to a rare end that error is much the same for all paths. A pilot run measures it, and shifts the guess.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, softplus

from divker_torch.devices import moved_like, on_cpu
from divker_torch.errors import SimulationError
from divker_torch.laws.chain import Chain
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.calculus import Field, Probe, basis, jacobian, linearise, matvec

_NEWTON_STEPS = 12
_LEAST_ESS, _FARTHEST = 0.25, 8.0  # below that share, or that many standard deviations out, the error bar is not honest


class Bridges(NamedTuple):
    """What `Law.bridge` returns: n weighted paths. Average over them with the weights `log_weights.softmax(0)`.

    Attributes:
        paths: the states, `(len(times), n, M)` for M coordinates, with the start first.
        times: the times of those states.
        log_weights: the logarithms of the paths' importance weights, `(n,)`.
        ess: the effective sample size, as a share of n.
        log_density: the log-density of going from the start to the end.
        log_density_error: its standard error.
    """

    paths: Tensor
    times: Tensor
    log_weights: Tensor
    ess: Tensor
    log_density: Tensor
    log_density_error: Tensor


def weighted_bridges(paths: Tensor, times: Tensor, log_weights: Tensor, beyond: float, remedy: str) -> Bridges:
    """With what the weights show. The end lies `beyond` standard deviations farther out than a typical path."""
    n = len(log_weights)
    ess = (1 / (n * log_weights.softmax(0).square().sum())).nan_to_num(0.0)
    error = ((1 / ess - 1).clamp(min=0) / (n - 1)).sqrt()
    if not (ess >= _LEAST_ESS and beyond < _FARTHEST):
        raise SimulationError(
            f"Expected bridges that can be trusted, but their effective sample size is {float(ess):.1%}, and the end "
            f"point lies {max(beyond, 0):.3g} standard deviations beyond the typical paths. {remedy}"
        )
    figures = log_weights, ess, log_weights.logsumexp(0) - math.log(n), error
    return Bridges(paths, times, *(moved_like(part, paths) for part in figures))


@dataclass(frozen=True)
class BackwardChain:
    chain: Chain
    score: Callable[[float, Tensor], Tensor]  # (t, x)
    first: int  # the number of steps after which there is a density
    generator: torch.Generator | None

    narrowest = 0.02  # of the guess's variance; any bounds leave the weights exact
    widest = 3.0
    tries = 8  # for each step between walls; they cut the variance of the log-weights by as much
    pilot_paths = 384  # on which a shift of the noise is regressed
    most_stretches = 12  # of time, within each of which that shift is constant
    paths_a_shift = 3  # the fewest that the regression can do with
    mostly_found = 0.9  # the share of the pilot's paths that must have a weight
    small_noise = 0.1  # standard deviations; at none, some directions of a degenerate noise may be missing

    def __call__(self, end: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """n paths from the start to `end`, `(1, M)`, and their log-weights."""
        steps = len(self.chain.times) - 1 - self.first
        K = self.chain.system.channels
        stretches = min(steps, self.most_stretches, self.pilot_paths // (self.paths_a_shift * K))
        shifts = end.new_zeros(steps, K)
        if stretches and not self.chain.system.space.has_walls:
            _, log_weights, draws = self._run(end.repeat(self.pilot_paths, 1), shifts)
            # To first order a log-weight is linear in the draws, with the shifts that are wanted as its slopes.
            member = one_hot(torch.arange(steps) * stretches // steps).double()
            member = member / member.sum(0).sqrt()
            found = log_weights.isfinite()
            sums = torch.einsum("sj,sbk->bjk", member, draws.cpu().double()).flatten(1)[found]
            if found.double().mean() > self.mostly_found:
                centred = sums - sums.mean(0), log_weights[found, None] - log_weights[found].mean()
                shifts = (member @ torch.linalg.lstsq(*centred).solution.view(stretches, K)).to(end)
        return self._run(end.repeat(n, 1), shifts)[:2]

    def _advance(self, n: int, b: Tensor, x: Tensor) -> Tensor:
        t = self.chain.times[n].to(x)
        dt = (self.chain.times[n + 1] - self.chain.times[n]).to(x)
        return self.chain.integrator.free_step(t, dt, x, b * dt.sqrt())

    def _run(self, x: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The paths, their log-weights, and the standard normals behind each step."""
        path = [x]
        log_weights = torch.zeros(len(x), dtype=torch.float64)
        draws = normal_like(x.new_empty(len(shifts), len(x), shifts.shape[1]), self.generator)
        for n in reversed(range(self.first, len(self.chain.times) - 1)):
            if self.chain.system.space.has_walls:
                x, log_weight = self._best_of_several(n, x)
            else:
                x, log_weight = self._step_back(n, x, draws[n - self.first], shifts[n - self.first])
            log_weights += log_weight.cpu()
            path.append(x)
        beginning, log_density = self._first_steps(x)
        log_weights = (log_weights + log_density.cpu()).nan_to_num(-math.inf, -math.inf, -math.inf)
        return torch.stack(beginning + path[::-1]), log_weights, draws

    def _step_back(self, n: int, x: Tensor, draw: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The states before the step from n that ends at x, and their log-weights."""
        b, log_ratio = self._guess(n, x, draw, shift)
        earlier, log_det, solved = self._undo(n, b, x)
        # A lost path stays where it is, with no weight.
        return torch.where(solved[:, None], earlier, x), torch.where(solved, log_ratio - log_det, -math.inf)

    def _best_of_several(self, n: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """Next to a wall no Gaussian is a good guess. So each path makes several, and keeps one by its promise."""
        ends = x.repeat(self.tries, 1)
        space = self.chain.system.space
        draw = normal_like(x.new_empty(len(ends), self.chain.system.channels), self.generator)
        earlier, log_weights = self._step_back(n, ends, draw, torch.zeros_like(draw))
        back = space.difference(earlier, ends)
        rise = (self.score(float(self.chain.times[n]), ends + back / 2) * back).sum(1).nan_to_num(0, 0, 0)  # of log h
        promise = (log_weights + rise).view(self.tries, -1)
        z = normal_like(promise, self.generator)
        gumbel = -(-torch.special.log_ndtr(z.cpu())).log().to(z.device)  # MPS has no kernel for it
        kept = (promise + gumbel).argmax(0) * len(x) + torch.arange(len(x), device=x.device)
        return earlier[kept], promise.logsumexp(0) - math.log(self.tries) - rise[kept]

    def _undo(self, n: int, b: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The start of the step from n that ends at x under the noise b, as `_solve` gives it.

        At a wall the step may also have ended at the mirror image of x, under the mirrored noise. Mostly just one of
        the two starts inside. Where both do, one is drawn and counts twice.
        """
        system = self.chain.system
        space = self.chain.system.space

        def start(end: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            step = partial(self._advance, n, space.mirrored_noise(system, self.chain.times[n].to(x), end, b))
            return _solve(step, 2 * end - step(end), end, system.scale)

        earlier, log_det, solved = start(x)
        if space.has_walls:
            wall = space.nearest_wall(earlier)
            image = torch.where(wall.isfinite(), 2 * wall - x, x)
            direct, mirrored = (space.is_within(y) for y in (earlier, start(image)[0]))
            mirrored &= wall.isfinite()
            coin = normal_like(x, self.generator) > 0
            earlier, log_det, solved = start(torch.where(mirrored & (coin | ~direct), image, x))
            log_det = log_det - math.log(2) * (direct & mirrored).sum(1)
            solved = solved & space.is_within(earlier).all(1)
        return space.end_step(earlier), log_det - space.extended_log_density(earlier, _zeros), solved

    def _guess(self, n: int, x: Tensor, draw: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """b for the step from n that ends at x, and `log k(b) − log guess(b)`."""
        q, pull = linearise(partial(self._guide, n), x)
        dt = float(self.chain.times[n + 1] - self.chain.times[n])
        sigma_of, y, carry_back = self._at_noise(n, x)
        noise = self.chain.system.noise
        units = torch.eye(q.shape[1]).to(q)
        sigma = sigma_of(y)
        slope = torch.stack([noise.apply_transposed(sigma, carry_back(pull(unit.expand_as(q)))) for unit in units], 1)
        variances, axes = on_cpu(torch.linalg.eigh, units + (dt / 2 * (slope + slope.mT)).nan_to_num(0, 0, 0))
        widths = variances.clamp(self.narrowest, self.widest).sqrt()
        b = matvec(axes, widths * matvec(axes.mT, draw + shift)) - dt**0.5 * q.nan_to_num(0, 0, 0)
        return b, ((draw * draw - b * b) / 2 + widths.log()).sum(1)

    def _at_noise(self, n: int, x: Tensor) -> tuple[Field, Tensor, Field]:
        """For the step from n that ends at x: Σ, the state at which it acts, and how a gradient at x is taken there.

        In any scheme of second order, half the step's drift comes after the noise in effect.
        """
        system = self.chain.system
        t = self.chain.times[n].to(x)
        dt = float(self.chain.times.diff()[n])
        if self.chain.integrator.scheme.order == 1:
            return partial(system.sigma, t), x, lambda w: w
        F, pull = linearise(partial(system.F, t + dt * (3 / 4)), x)
        return partial(system.sigma, t + dt / 2), x - F * (dt / 2), lambda w: w + pull(w) * (dt / 2)

    def _guide(self, n: int, x: Tensor) -> Tensor:
        """q, for the step from n that ends at x."""
        system = self.chain.system
        noise = self.chain.system.noise
        sigma_of, y, carry_back = self._at_noise(n, x)
        score = carry_back(system.space.extended_score(x, partial(self.score, float(self.chain.times[n + 1]))))
        sigma = sigma_of(y)
        q = noise.apply_transposed(sigma, score)
        if system.additive:
            return q
        if self.chain.integrator.scheme.order == 1:
            # Zero, but with a slope: undoing an Euler step is curved in b, so ∇Σ enters the guess's variance twice.
            q = q + noise.apply_transposed(sigma - sigma.detach(), score.detach())
        if noise.has_exact_divergences:
            return q + noise.divergences(sigma_of, y, Probe(y, y))
        return q + sum(noise.divergences(sigma_of, y.detach(), Probe(unit, unit)) for unit in basis(y))

    def _first_steps(self, x: Tensor) -> tuple[list[Tensor], Tensor]:
        """The states before x, and a sample of the density of x after the `first` steps.

        Their noise has M directions that move x, which are solved for. The others are drawn from their own law.
        """

        def states(b: Tensor) -> list[Tensor]:
            found = [self.chain.starts.expand(len(b), -1)]
            for n, part in enumerate(b[:, : self.first * K].split(K, 1)):
                found.append(self._advance(n, part, found[-1]))
            return found

        def end(b: Tensor) -> Tensor:
            """On a sphere only the direction counts, so one more noise sets each radius."""
            return space.with_log_radii(states(b)[-1], width * b[:, self.first * K :])

        M = x.shape[1]
        K = self.chain.system.channels
        scale = self.chain.system.scale
        space = self.chain.system.space
        radii = space.codimension(M)
        width = scale[space.on_spheres(x).int().argmax()]
        x, log_weight = self._image_near_start(x)
        log_weight = log_weight + radii * (width * math.sqrt(math.tau)).log()
        free = normal_like(x.new_empty(len(x), self.first * K + radii), self.generator)
        # Each path has its own directions, from a small noise that is not its own: at none, some may be missing.
        pull = linearise(end, self.small_noise * normal_like(free, self.generator))[1]
        Q, R = on_cpu(torch.linalg.qr, torch.stack([pull(unit.expand_as(x)) for unit in torch.eye(M).to(x)], 2))
        Q = Q * R.diagonal(dim1=1, dim2=2).sign()[:, None]  # so that the determinant is positive
        free = free - matvec(Q, matvec(Q.mT, free))
        c, log_det, solved = _solve(lambda c: end(free + matvec(Q, c)), torch.zeros_like(x), x, scale)
        log_density = torch.where(solved, -(c * c).sum(1) / 2 - M / 2 * math.log(2 * math.pi) - log_det, -math.inf)
        return states(free + matvec(Q, c * solved[:, None]).nan_to_num(0))[:-1], log_density + log_weight

    def _image_near_start(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Where the first steps may have ended before they were wrapped or folded onto x, and the draw's log-weight."""
        system = self.chain.system
        space = self.chain.system.space
        start = self.chain.starts.expand_as(x)
        x = start + space.difference(x, start) if space.is_curved else x
        if not space.has_walls:
            return x, _zeros(x)
        t = self.chain.times[self.first].to(x)
        wall = space.nearest_wall(x)
        # The odds that Brownian motion would give.
        odds = -2 * (x - wall) * (start - wall) / (system.noise.variance(system.sigma(t, start)) * t)
        folded = torch.special.ndtr(normal_like(x, self.generator)) < odds.sigmoid()
        return torch.where(folded, 2 * wall - x, x), softplus(torch.where(folded, -odds, odds)).sum(1)


def _zeros(x: Tensor) -> Tensor:
    return torch.zeros_like(x[:, 0])


def _solve(fn: Field, y: Tensor, target: Tensor, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """y with `fn(y) = target`, `log det ∇fn` there, and for each row whether it was found with no fold.

    `unit` is a length for each coordinate of the target, in which the pivots are chosen.
    """
    eps = torch.finfo(y.dtype).eps
    for _ in range(_NEWTON_STEPS):
        J = jacobian(fn, y)
        miss = fn(y) - target
        size = target.abs() + matvec(J.abs(), y.abs())  # of the terms, whose rounding the miss cannot get below
        solved = (miss.abs() <= 16 * eps * (size + target.std(0).nan_to_num(0))).all(1)
        y = y - torch.linalg.solve_ex(J / unit[:, None], (miss / unit)[..., None])[0][..., 0]
        if (solved | miss.isnan().any(1)).all():
            break
    sign, log_det = torch.linalg.slogdet(J / unit[:, None])
    near = (miss.abs() <= eps**0.5 * (target.abs() + matvec(J.abs(), y.abs()))).all(1)
    return y, log_det + unit.log().sum(), (solved | near) & (sign > 0)
