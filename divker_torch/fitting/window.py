"""Solves for the noise that takes a path through the last steps of a gap to what was observed.

O values are observed, so there are O directions of the noise and O coefficients c. Paths lie along the last axis, where
the work on each small matrix is done for all of them at once.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from divker_torch.devices import on_cpu
from divker_torch.fitting.stepping import Stepper
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.calculus import matvec
from divker_torch.systems.spaces import StateSpace

_SMALL_NOISE = 0.05  # at none, some directions of a degenerate noise may be missing
_NUDGE = 0.03  # of the noise, for finite differences; any Q leaves the weights exact


def directions(
    stepper: Stepper,
    timings: Tensor,
    is_steered: Tensor,
    x: Tensor,
    y: Tensor,
    columns: list[int],
    seen: Tensor,
    errors: Tensor,
    sweeps: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """For each gap: Q, `(G, noises, O)`; a first c; and how far a unit of noise moves each observed value.

    They are taken on one path from the particle that is nearest to y, under about the least noise that leads to y. Each
    of the `sweeps` is a step of Gauss and Newton's method towards that.
    """
    M, G, _ = x.shape
    K = stepper.channels
    space = stepper.system.space
    away = space.difference(x.movedim(0, 2), y[:, None])[..., columns] / stepper.system.scale[columns] * seen[:, None]
    nearest = (away.square().sum(2) + 0 * x.sum(0)).nan_to_num(math.inf).argmin(1)
    size = len(timings) * K
    start = x[:, torch.arange(G), nearest].repeat_interleave(size + 1, 1).T
    timings = timings.repeat_interleave(size + 1, 1)
    moves = is_steered.repeat_interleave(K, 0).T
    nudges = _NUDGE * torch.eye(size + 1).to(x)[:size]
    b = _SMALL_NOISE * normal_like(x.new_empty(G, size), generator)
    is_better = torch.ones_like(seen[:, 0])
    best: list[Tensor] = []
    for _ in range(sweeps):
        end = start
        noises = (b.T[:, :, None] + nudges[:, None]).reshape(len(timings), K, -1)
        for timing, noise in zip(timings, torch.nn.functional.pad(noises, (0, 0, 0, stepper.coins)), strict=True):
            end = stepper.free(timing, end, noise.T, end, end)[0]
        end = end.reshape(G, size + 1, M)
        miss = space.difference(y, end[:, -1])[:, columns] * seen
        J = (end[:, :-1] - end[:, -1:])[..., columns] * (moves[..., None] & seen[:, None]) / _NUDGE
        Q, R = on_cpu(torch.linalg.qr, torch.cat([J, errors], 1).nan_to_num(0, 0, 0))
        signs = torch.where(R.diagonal(dim1=1, dim2=2) < 0, -1, 1)  # so that ∂y/∂c has a positive diagonal
        Q = Q * signs[:, None]
        R = R * signs[..., None]
        change = torch.linalg.solve_triangular(R.mT, miss[..., None], upper=False)[..., 0]
        c = (matvec(Q[:, :size].mT, b) + change).nan_to_num(0, 0, 0)
        size_of_miss = (miss / stepper.system.scale[columns]).norm(dim=1)
        found = [size_of_miss.nan_to_num(math.inf), b, Q, c, R.norm(dim=1)]
        if best:  # keep the path that came nearest, and after a worse one go halfway back to it
            is_better = size_of_miss <= best[0]
            found = [
                new.movedim(0, -1).where(is_better, old.movedim(0, -1)).movedim(-1, 0)
                for new, old in zip(found, best, strict=True)
            ]
        best = found
        b = torch.where(is_better[:, None], matvec(Q[:, :size], c), (b + found[1]) / 2)
    return best[2], best[3], best[4]


@dataclass(frozen=True)
class Window:
    """Every tensor has the paths along its last axis."""

    stepper: Stepper
    columns: list[int]
    timings: Tensor  # (steps, 2 + C, ·): t, dt and the inputs
    b: Tensor  # (steps, channels and coins, ·): the noise, without its part along Q
    Q: Tensor  # (steps, O channels, ·)
    seen: Tensor  # (O, ·), as 0 or 1
    target: Tensor  # (O, ·)
    lengths: Tensor  # (O, ·), in which a miss is measured
    error: Tensor  # (C, O, ·): the measurement's error at c = 0, for each copy
    error_slope: Tensor  # (C, O, O, ·)

    newton_steps = 24  # most paths need a few
    near = 0.01  # the last change of c before `finish`, whose two steps then leave about its fourth power
    few_left = 0.4  # of the paths; the rest of the search is then run on them alone

    @classmethod
    def of(
        cls,
        stepper: Stepper,
        timings: Tensor,
        b: Tensor,
        measured: Tensor,
        Q: Tensor,
        y: Tensor,
        columns: list[int],
        seen: Tensor,
        errors: Tensor,
        lengths: Tensor,
    ) -> "Window":
        """From the noises of the steps and of the measurement, `(…, G, N)`, and tables with a row for each gap."""
        O, _, N = measured.shape  # noqa: E741
        K = stepper.channels
        steps = len(timings)

        def for_each_path(by_gap: Tensor) -> Tensor:
            return by_gap[..., None].expand(*by_gap.shape, N).flatten(-2)

        noise = torch.cat([b[:, :K].flatten(0, 1), measured]).movedim(1, 0)
        noise = torch.baddbmm(noise, Q, Q.mT @ noise, alpha=-1)
        b[:, :K] = noise[:, :-O].movedim(0, 1).unflatten(0, (steps, K))
        return cls(
            stepper,
            columns,
            for_each_path(timings.mT),
            b.flatten(2),
            for_each_path(Q[:, :-O].unflatten(1, (steps, K)).permute(1, 3, 2, 0).flatten(1, 2)),
            for_each_path(seen.to(b).T),
            for_each_path(y.T),
            for_each_path(lengths.T),
            (errors @ noise[:, -O:]).movedim(1, 2).flatten(2),
            for_each_path((errors @ Q[:, -O:]).movedim(1, 3)),
        )

    def of_paths(self, paths: Tensor) -> "Window":
        return replace(self, **{field.name: getattr(self, field.name)[..., paths] for field in fields(self)[2:]})

    @cached_property
    def _steps(self) -> list[tuple[Tensor, ...]]:
        """Each one's timing, b and Q, as rows. A filter has few paths, so slicing anew would cost it much time."""
        return list(zip(self.timings.mT, self.b.mT, self.Q.mT, strict=True))

    def run(
        self, copy: int, x: Tensor, c: Tensor, path: list[Tensor] | None = None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The end, and its slope in c, `(O, M, ·)`; how far the observed values miss, and their slope, `(O, O, ·)`."""
        x, D = x.T, x.new_zeros(()).expand(x.shape[1], len(c) * len(x))
        c_by_row = c.T
        for timing, b, Q in self._steps:
            x, D = self.stepper.pinned(timing, x, b, c_by_row, Q, D)
            if path is not None:
                path.append(x.T)
        x = x.T
        D = D.T.unflatten(0, (len(c), -1))
        slope = self.error_slope[copy]
        miss = torch.addcmul(self.error[copy] + (slope * c).sum(1), self.seen, x[self.columns] - self.target)
        return x, D, miss, torch.addcmul(slope, self.seen[:, None], D.transpose(0, 1)[self.columns])

    def solve(self, x: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """The leader's c, nearly, and whether it was found. A step that misses by more than the last is halved."""
        found = c.clone()
        is_found = torch.zeros_like(c[0], dtype=torch.bool)
        window = self
        paths = torch.arange(c.shape[1], device=c.device)
        anchor = c * 0
        least = c[0] + math.inf
        is_open = x.sum(0).isfinite()
        for _ in range(self.newton_steps):
            miss, J = window.run(0, x, c)[2:]
            change, log_det = _solved(J, miss)
            size = (miss / window.lengths).square().sum(0)
            is_done = (change.abs().amax(0) < self.near) & log_det.isfinite()
            is_better = ((size < least) & log_det.isfinite()) | is_done
            anchor = torch.where(is_better, c, anchor)
            least = torch.where(is_better, size, least)
            c = torch.where(is_better, c - change, (c + anchor) / 2)
            share = float((is_open & ~is_done).sum()) / len(paths)
            if share < self.few_left:
                found[:, paths] = c
                is_found[paths] = is_done
                if not share:
                    return found, is_found
                left = (is_open & ~is_done).nonzero()[:, 0]
                left = left.repeat(2) if len(left) == 1 else left  # a compiled step takes two rows or more
                window = window.of_paths(left)
                paths, x, c, anchor, least, is_open, is_done = (
                    part[..., left] for part in (paths, x, c, anchor, least, is_open, is_done)
                )
        found[:, paths] = c
        is_found[paths] = is_done
        return found, is_found

    def finish(self, copy: int, x: Tensor, c: Tensor, path: list[Tensor] | None) -> tuple[Tensor, Tensor, Tensor]:
        """From a c that is nearly right: the end, `log(N(c) / det ∂y/∂c)` but for its constant, and |c|².

        Every copy takes the same two steps, so that what is left of the error cancels in their differences.
        """
        miss, J = self.run(copy, x, c)[2:]
        c = c - _solved(J, miss)[0]
        end, D, miss, J = self.run(copy, x, c, path)
        change, log_det = _solved(J, miss)
        squares = (c - change).square().sum(0)
        return end - (D * change[:, None]).sum(0), -squares / 2 - log_det, squares

    def towards_an_image(
        self, space: StateSpace, x: Tensor, c: Tensor, y: Tensor, generator: torch.Generator
    ) -> tuple["Window", Tensor]:
        """A path is seen at y if it ends at any image of y. Each draws one of the two nearest, with a weight."""
        end, _, miss, J = self.run(0, x, c)
        centre = end.T.clone()  # where the observed values would be at c = 0
        centre[:, self.columns] = (self.target + miss - (J * c).sum(1)).T.nan_to_num(0, 0, 0)
        near, far = (image.T[self.columns] for image in space.images(y, centre))
        centre = centre.T[self.columns]
        odds = (((near - centre) ** 2 - (far - centre) ** 2) / (2 * self.lengths**2)).where(self.seen > 0, -math.inf)
        is_far = torch.special.ndtr(normal_like(odds, generator)) < odds.sigmoid()
        return replace(self, target=far.where(is_far, near)), softplus(torch.where(is_far, -odds, odds)).sum(0)

    def is_on_its_side(self, space: StateSpace, end: Tensor, y: Tensor) -> Tensor:
        """With measurement noise, a path may end inside though it aimed at a mirror image, or the other way round."""
        is_mirrored = self.target != y.T[self.columns]
        is_within = space.is_within(end.T).T[self.columns]
        is_noisy = (
            (self.error_slope[0].abs().sum(1) > 0) & (self.seen > 0) & space.nearest_wall(y).isfinite().T[self.columns]
        )
        return ~(is_noisy & (is_mirrored == is_within)).any(0)


def _solved(J: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    """`J⁻¹v` and `log det J`, by elimination. J is nearly triangular, so it needs no pivoting; a fold gives NaN."""
    pivot = J[0, 0]
    if len(v) == 1:
        return v / pivot, pivot.log()
    row = J[0, 1:] / pivot
    first = v[0] / pivot
    rest, log_det = _solved(J[1:, 1:] - J[1:, :1] * row, v[1:] - J[1:, 0] * first)
    return torch.cat([(first - (row * rest).sum(0))[None], rest]), log_det + pivot.log()
