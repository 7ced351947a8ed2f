"""Where a series starts, and the particles that this gives once its first row is taken into account."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from divker_torch.errors import DivkerError
from divker_torch.fitting.measurement import Measurement, no_validation
from divker_torch.fitting.observations import Observations, numbers
from divker_torch.solvers.randomness import draw_seed, normal_like, sample_from
from divker_torch.systems.calculus import matvec

_DRAWS = 4096  # for the moments of a distribution; they only shape a proposal


@dataclass(frozen=True)
class Start:
    """Just one of the three is given; or none, and then each series starts at its own first row."""

    size: int  # M
    points: Tensor | None = None  # one for each series, (series, M)
    law: Distribution | None = None
    population: Tensor | None = None  # the first snapshot, which stands for the law of the start

    @classmethod
    def of(cls, start: Any, data: Observations, measurement: Measurement) -> "Start":
        columns = len(data.columns)
        if start is None:
            first = torch.stack([one.values[0] for one in data.series]) if data.snapshots is None else data.snapshots[0]
            is_known = measurement.function is None if data.snapshots is None else measurement.is_exact
            if not is_known or not len(first) or first.isnan().any():
                raise DivkerError(
                    "Expected a start, since the first observations do not give the whole state, but got none. Try "
                    "start= a point, or a torch distribution of the state at the first time."
                )
            return cls(columns, population=None if data.snapshots is None else first)
        if isinstance(start, Distribution):
            shape = start.batch_shape + start.event_shape
            found = cls(shape[-1] if shape else columns, law=start)
        else:
            points = torch.atleast_2d(numbers(start, "start"))
            if points.ndim > 2 or len(points) not in (1, len(data.series)) or not points.isfinite().all():
                raise DivkerError(
                    f"Expected start to be one finite point, one for each series, or a torch distribution, but got "
                    f"{start!r:.60}. Try a list with a number for each coordinate."
                )
            found = cls(points.shape[1], points=points.expand(len(data.series), -1))
        if measurement.function is None and found.size != columns:
            raise DivkerError(
                f"Expected observed to have a column for each of the start's {found.size} coordinates, but got "
                f"{columns}. Try a column of NaN for each coordinate that is never seen."
            )
        return found

    @property
    def is_first_row(self) -> bool:
        return self.points is None and self.law is None and self.population is None

    def examples(self, data: Observations) -> Tensor:
        """Some start points, in float64 on the CPU."""
        if self.law is not None:
            return self._draws
        given = self.population if self.points is None else self.points
        return torch.stack([one.values[0] for one in data.series]) if given is None else given

    @cached_property
    def _draws(self) -> Tensor:
        assert self.law is not None
        return sample_from(self.law, torch.empty(_DRAWS, self.size, dtype=torch.float64), 0)

    def draw(self, series: Tensor, like: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """States like `(G, N, M)` for these G series; and if they come from the population, their rows in it."""
        if self.law is not None:
            return sample_from(self.law, like.flatten(0, 1), draw_seed(generator)).view(like.shape), None
        if self.points is not None:
            return self.points[series, None].to(like).expand(like.shape), None
        assert self.population is not None
        rows = torch.randint(len(self.population), like.shape[:2], generator=generator, device=like.device)
        return self.population.to(like)[rows], rows

    def given_row(self, y: Tensor, noise: Tensor, like: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draws of the `law` that agree with the first rows y, `(G, M)`, and their log-weights.

        They are drawn as if the law were Gaussian, and the weights make up for that. `noise` is the measurement's,
        `(C, M)`, and the results have C as their first axis.
        """
        assert self.law is not None
        spread, mean = (part.to(like) for part in torch.std_mean(self._draws, 0))
        seen = ~y.isnan()
        P = torch.atleast_2d(self._draws.T.corrcoef()).to(like)
        z = normal_like(like, generator)
        root = torch.linalg.cholesky(P)
        r = (noise / spread)[:, None] * seen
        S = P * (seen[:, :, None] & seen[:, None]) + torch.diag_embed(r * r + ~seen)
        target = ((y - mean) / spread).nan_to_num(0)
        u = z @ root.T
        miss = (target[:, None] - u) * seen[:, None] - r[:, :, None] * normal_like(like, generator)
        u = u + torch.linalg.solve(S, miss.mT).mT @ P
        log_weights = (
            _normal(target, S)[..., None] + (seen * (-spread.log()) + ~seen * math.log(math.tau) / 2).sum(1)[:, None]
        )
        x = mean + spread * u
        own = _sample_like(self.law)
        with no_validation():
            flat = x.flatten(0, 2).to(own)
            inside = (self.law.support or constraints.real).check(flat).view(len(flat), -1).all(1)
            true = (
                self.law.log_prob(torch.where(inside[:, None], flat, self._draws[0].to(own))).view(len(flat), -1).sum(1)
            )
        true = true.where(inside, -math.inf).to(like).view(x.shape[:3])
        return x, log_weights + true - _normal(u, P) + spread.log().sum()


def _sample_like(law: Distribution) -> Tensor:
    """An empty tensor with the dtype and device of its draws."""
    return law.sample(torch.Size([0]))


def _normal(u: Tensor, covariance: Tensor) -> Tensor:
    quadratic = (u * matvec(torch.linalg.inv(covariance), u)).sum(-1)
    return -(quadratic + torch.linalg.slogdet(math.tau * covariance)[1]) / 2
