"""The distribution of each series' first state."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal, constraints

from divker_torch.fitting.measurement import no_validation, unwrapped
from divker_torch.solvers.randomness import derive_seed, sample_from

_DRAWS = 4096  # for the moments of a distribution; they only shape a proposal or a search


def shape_of(law: Distribution) -> torch.Size:
    return law.batch_shape + law.event_shape


@dataclass(frozen=True)
class StartLaws:
    """States come in tables `(n, S, M)`, with a column for each series, or with one for all."""

    parts: list[Distribution]  # one for each series; or a single one, which may have an axis for the series
    size: int  # M

    @property
    def count(self) -> int:
        """S."""
        return len(self.parts) * math.prod(shape_of(self.parts[0])[:-1])

    @cached_property
    def draws(self) -> Tensor:
        """In float64 on the CPU."""
        return self._table(_DRAWS, torch.zeros((), dtype=torch.float64), 0)

    @property
    def is_normal(self) -> bool:
        bases = map(unwrapped, self.parts)
        return all(type(base) in (Normal, MultivariateNormal) and not transforms for base, transforms in bases)

    def normal_moments(self) -> tuple[Tensor, Tensor]:
        """The exact means `(S, M)`, and roots R of the covariances `RᵀR`, in float64 on the CPU."""
        shape = self.count // len(self.parts), self.size
        means = []
        roots = []
        for law, _ in map(unwrapped, self.parts):
            is_joint = isinstance(law, MultivariateNormal)
            root = law.scale_tril.mT if is_joint else law.stddev.expand(shape).diag_embed()  # type: ignore[attr-defined]
            means.append(law.mean.expand(shape).cpu().double())
            roots.append(root.expand(*shape, self.size).cpu().double())
        return torch.cat(means), torch.cat(roots)

    def columns(self, series: Tensor) -> Tensor:
        return series if self.count > 1 else torch.zeros_like(series)

    def sample(self, series: Tensor, like: Tensor, seed: int) -> Tensor:
        """`(G, N, M)`, for these G series."""
        rows, columns = self._places(series, like.shape[1])
        return self._table(int(rows.max()) + 1, like, seed)[rows, columns]

    def log_prob(self, series: Tensor, x: Tensor) -> Tensor:
        """`(G, N)`, with −∞ outside the support."""
        rows, columns = self._places(series, x.shape[1])
        usual = self.draws[0].to(x)
        table = usual.repeat(int(rows.max()) + 1, 1, 1)
        table[rows, columns] = x
        chunks = table.chunk(len(self.parts), 1), usual.chunk(len(self.parts))
        return torch.cat(list(map(_log_prob, self.parts, *chunks)), 1)[rows, columns]

    def _table(self, n: int, like: Tensor, seed: int) -> Tensor:
        block = like.new_empty(n, self.count // len(self.parts), self.size)
        return torch.cat([sample_from(law, block, derive_seed(seed, k)) for k, law in enumerate(self.parts)], 1)

    def _places(self, series: Tensor, N: int) -> tuple[Tensor, Tensor]:
        """In a table, for N states of each series. One that comes again takes the next N rows."""
        columns = self.columns(series)
        ordered, order = columns.sort(stable=True)
        turns = (torch.arange(len(order)) - torch.searchsorted(ordered, ordered))[order.argsort()]
        return turns[:, None] * N + torch.arange(N), columns[:, None]


def _log_prob(law: Distribution, x: Tensor, usual: Tensor) -> Tensor:
    own = law.sample(torch.Size([0]))  # for its dtype and device
    with no_validation():
        inside = (law.support or constraints.real).check(x.to(own)).view(*x.shape[:2], -1).all(2)
        found = law.log_prob(torch.where(inside[..., None], x.to(own), usual.to(own)))
    return found.view(*x.shape[:2], -1).sum(2).where(inside, -math.inf).to(x)
