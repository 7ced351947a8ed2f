"""The first score sample, where there is no initial score and an ordinary step cannot give one.

Noise of low rank needs k steps to reach every direction: until `D = ∂xₖ/∂b` has rank M, b being their standardised
noise. With `V = (DDᵀ)⁻¹D`, moving b along a row of V moves xₖ along that coordinate alone. With p the density of b,
integration by parts then gives

    ν = V ∇log p(b) + div_b V

The divergence is a central difference along a ±1 probe, so one derivative of the coefficients is enough. A coordinate
that is a fixed parameter θ takes the row `−(∂xₖ/∂θ)ᵀ V`, which keeps xₖ where it is.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vmap

from divker_torch.devices import on_cpu
from divker_torch.errors import SimulationError
from divker_torch.scores.corrections import check_invertible
from divker_torch.solvers.randomness import increment, probe
from divker_torch.solvers.schemes import Integrator
from divker_torch.solvers.schemes.base import Move
from divker_torch.solvers.schemes.euler import Euler
from divker_torch.systems.calculus import all_finite, basis, linearise, matvec
from divker_torch.systems.faults import fault_at
from divker_torch.systems.flat import FlatSDE

_DIFFERENCE = 0.05  # in standard deviations of the noise; V is smooth on the scale of 1
_VALUES_AT_ONCE = 2**22  # entries of D, which bound the memory


class Draw(NamedTuple):
    """The random numbers of one step, each `(B, K)`."""

    b: Tensor
    score: Tensor  # ∇log p(b)
    signs: Tensor


def gaussian_draws(noise: Iterable[Tensor], system: FlatSDE, like: Tensor) -> Iterator[Draw]:
    """From the bits of a `NoiseStream`."""
    for bits in noise:
        b = increment(system.channel_part(bits), like.new_ones(()))
        yield Draw(b, -b, probe(bits, b))


@dataclass(frozen=True)
class FirstSteps:
    """ν comes from the noise of the steps from `first` up to `last`; the steps before only move x."""

    integrator: Integrator
    timings: Tensor
    first: int
    last: int

    def given(self, *context: Tensor) -> "FirstSteps":
        return replace(self, integrator=self.integrator.given(*context))

    def __call__(self, x0: Tensor, draws: Iterator[Draw]) -> tuple[Tensor, Tensor]:
        """`(x, ν)` after `last` steps."""
        used = list(islice(draws, self.last))
        x = x0
        pieces = []
        for n in range(self.first):
            x = self.integrator.system.space.end_step(self.advance(n, x, used[n].b))
        b, score, z = (torch.cat(part, 1) for part in zip(*used[self.first :], strict=True))
        for rows in torch.arange(len(x)).split(max(1, _VALUES_AT_ONCE // (x.shape[1] * b.shape[1]))):
            V = partial(replace(self, integrator=self.integrator.of_rows(rows))._inverse, x[rows])
            step = _DIFFERENCE * z[rows]
            divergence = matvec(V(b[rows] + step) - V(b[rows] - step), z[rows]) / (2 * _DIFFERENCE)
            pieces.append(matvec(V(b[rows]), score[rows]) + divergence)
        x = self._end(x, b)
        nu = torch.cat(pieces)
        if not all_finite(x, nu):
            raise self.failure(x0, [draw.b for draw in used])
        return _in_space(self.integrator.system, self.timings[self.last - 1, 1], x, nu)

    def advance(self, n: int, x: Tensor, b: Tensor) -> Tensor:
        t, _, dt, _ = self.timings[n]
        return self.integrator.free_step(t, dt, x, b * dt.sqrt())

    def failure(self, x: Tensor, noise: list[Tensor]) -> SimulationError:
        for n, b in enumerate(noise):
            if error := fault_at(self.integrator.system, self.timings[n, 0], x):
                return error
            x = self.advance(n, x, b)
        return SimulationError(
            f"Expected the law to have a density, but by t = {float(self.timings[self.last - 1, 1]):.6g} the noise has "
            "not reached every direction from some of the start points. Try leaving out the rows at which the noise "
            "vanishes, or giving score0."
        )

    def jacobians(self, x: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """D and `∂xₖ/∂θ`, from the states after `first` steps."""
        M = x.shape[1] - self.integrator.system.parameters
        noises = b.shape[1]

        def end(both: Tensor) -> Tensor:
            return self._end(torch.cat([x[:, :M], both[:, noises:]], 1), both[:, :noises])[:, :M]

        whole = vmap(linearise(end, torch.cat([b, x[:, M:]], 1))[1])(basis(x[:, :M])).transpose(0, 1)
        return whole[..., :noises], whole[..., noises:]

    def _end(self, x: Tensor, b: Tensor) -> Tensor:
        for n, part in enumerate(b.chunk(self.last - self.first, 1), self.first):
            x = self.advance(n, x, part)
        return x

    def _inverse(self, x: Tensor, b: Tensor) -> Tensor:
        D, by_parameter = self.jacobians(x, b)
        rows, lengths = unit_rows(D)  # they differ by powers of dt
        Q, R = on_cpu(torch.linalg.qr, rows.mT)
        V = torch.linalg.solve_triangular(R, Q.mT, upper=True) / lengths
        return torch.cat([V, -by_parameter.mT @ V], 1)


@dataclass(frozen=True)
class KernelStep:
    """For invertible noise, under a scheme that cannot erase ν: one short Euler step, with the kernel formula."""

    system: FlatSDE
    timing: Tensor
    last = 1

    def given(self, *context: Tensor) -> "KernelStep":
        return replace(self, system=self.system.given(*context))

    def __call__(self, x0: Tensor, draws: Iterator[Draw]) -> tuple[Tensor, Tensor]:
        """`(x, ν)` after the step."""
        t, _, dt, _ = self.timing
        system = self.system
        draw = next(draws)
        move = Move(system, t + dt / 2, dt, x0, draw.b * dt.sqrt(), system.scale, draw.signs)
        x = Integrator(system).free_step(*move[1:5])
        nu = Euler().kernel(move)
        if not all_finite(x, nu):
            if error := fault_at(system, move.t, x0):
                raise error
            check_invertible(system, move.t, x0)
        return _in_space(system, t + dt, x, nu)


def _in_space(system: FlatSDE, t: Tensor, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    probe_of_one_step = system.probe(system.signs(x).expand_as(x), system.scale)
    x, nu = system.space.end_step_with_scores(system, t, x, probe_of_one_step, nu)
    return x, nu


def unit_rows(D: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices with their rows scaled to length 1, and those lengths."""
    lengths = D.norm(dim=-1, keepdim=True)
    lengths = torch.where(lengths > 0, lengths, 1)
    return D / lengths, lengths
