"""What a scheme is: a step `x' = g(x, ΔB)`, and the score samples that the step gives (Ni, arXiv:2507.04035).

Let ν be a score sample at x, that is `E[ν | x] = ∇log h(x)` for the density h of the states. With `J = ∂g/∂x`,
`S = ∂g/∂ΔB`, and k the density of ΔB, two vectors have the score at x' as their conditional mean:

    carried = J⁻ᵀ (ν − ∇ₓ log det J)                the divergence formula
    kernel  = S⁻ᵀ (∇log k − ∇_ΔB log det S)         the kernel formula, which needs an invertible S

Moving x and ΔB together so that x' stays put shows that a third has mean zero given x', whatever the rank of S:

    innovation = ∇log k − Sᵀ carried − ∇_ΔB log det J

States and score samples are `(B, M)`; ΔB and the innovation are `(B, K)`.
"""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.systems.calculus import Field, Probe, jacobian, linearise, matvec
from divker_torch.systems.flat import FlatSDE

SCHEMES: dict[str, type["Scheme"]] = {}  # by the names that `scheme=` takes, and that checkpoints hold


class Move(NamedTuple):
    """One step of some paths: where it starts, and its random numbers."""

    system: FlatSDE
    t: Tensor
    dt: Tensor
    x: Tensor
    dB: Tensor
    spread: Tensor  # of each coordinate; any positive numbers leave the mean of ν alone
    signs: Tensor  # random ±1 like x, for estimating traces
    kink_signs: Tensor | None = None  # independent ones, for the finite differences of a kinked drift

    @property
    def probe(self) -> Probe:
        return self.system.probe(self.signs, self.spread)


class Terms(NamedTuple):
    """What a step gives, and the next score sample is made from."""

    x: Tensor  # at the step's end
    carried: Tensor
    kernel: Tensor  # where the noise cannot be divided by, a stand-in
    r: Tensor | None = None  # the innovation, which is then needed
    free_end: Tensor | None = None  # x before the state space brought it back, if it did


class Scheme(ABC):
    """A new scheme is a subclass with an `advance`. With `class Mine(Scheme, name="mine")`, `scheme="mine"` finds it.

    The other methods follow from `advance` by autodiff. They are exact for the chain of steps, at O(M³) a path; a
    subclass may override them with faster forms.
    """

    order = 1  # of its weak error
    erases = True  # whether its `kernel` is free of the earlier ν, so that a first step needs no initial score
    blur = 1.0  # the share of dt over whose noise a kink, or a domain's boundary, is smoothed
    takes_kinks = False  # whether it uses the move's `kink_signs`
    kernel_alone = False  # whether it is the kernel formula, which needs additive noise but only one derivative

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            SCHEMES[name] = cls

    @abstractmethod
    def advance(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        """The states after a step from time t. It must be smooth in x and in the Brownian increments `dB`."""

    def with_exact_traces(self) -> "Scheme":
        """The same scheme with no random probes."""
        return self

    def on(self, system: FlatSDE, divides_by_noise: bool) -> "Scheme":
        """The form of it that serves this system best."""
        return self

    @classmethod
    def sampled_times(cls, grid: Tensor) -> Tensor:
        """A time for each step, at which it looks at the coefficients."""
        return grid if len(grid) == 1 else grid[:-1] if cls.order == 1 else (grid[:-1] + grid[1:]) / 2

    def order_on(self, system: FlatSDE) -> int:
        """It may fall short of `order` for some kinds of noise."""
        return self.order

    def coins(self, system: FlatSDE) -> int:
        """The number of further columns of `dB` that `advance` takes, each `±√dt`. It must work without them too."""
        return 0

    def cost(self, system: FlatSDE) -> float:
        """Of a step, in Euler steps."""
        return 1.0

    def terms(self, move: Move, nu: Tensor, divides_by_noise: bool) -> Terms:
        """With the kernel formula if the noise is invertible, and otherwise with the innovation."""
        if divides_by_noise:
            return Terms(self.advance(*move[:5]), self.carry_past_folds(move, nu), self.kernel(move))
        carried = self.carry(move, nu)
        return Terms(self.advance(*move[:5]), carried, carried, self.innovation(move, carried))

    def noise_score(self, move: Move) -> Tensor:
        """`∇log k(ΔB)`."""
        return move.dB * (-1 / move.dt)

    def carry(self, move: Move, nu: Tensor) -> Tensor:
        """The divergence formula. It is NaN where the step folds space over."""
        carried, sign = carry_through(lambda x: self.advance(move.system, move.t, move.dt, x, move.dB), move.x, nu)
        return torch.where(sign > 0, carried, math.nan)

    def carry_past_folds(self, move: Move, nu: Tensor) -> Tensor:
        """`carry` for noise that is invertible, so that the kernel formula may stand in near a fold."""
        return self.carry(move, nu)

    def kernel(self, move: Move) -> Tensor:
        """The kernel formula."""
        return carry_through(partial(self.advance, *move[:4]), move.dB, self.noise_score(move))[0]

    def innovation(self, move: Move, carried: Tensor) -> Tensor:
        along_noise = linearise(partial(self.advance, *move[:4]), move.dB)[1](carried)
        return self.noise_score(move) - along_noise - self.log_det_slope(move)

    def log_det_slope(self, move: Move) -> Tensor:
        """`∇_ΔB log det J`."""
        step = partial(self.advance, move.system, move.t, move.dt)
        J, pull = linearise(lambda dB: jacobian(lambda x: step(x, dB), move.x), move.dB)
        return pull(torch.linalg.inv_ex(J)[0].mT)

    def folds(self, move: Move) -> bool:
        """Whether `carry` failed because the step is not invertible."""
        J = jacobian(lambda x: self.advance(move.system, move.t, move.dt, x, move.dB), move.x)
        return bool((J.slogdet()[0] <= 0).any())


def carry_through(g: Field, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    """The divergence formula for any smooth map g, and the sign of its Jacobian determinant, `(B, 1)`."""
    J, pull = linearise(partial(jacobian, g), x)
    inverse_transposed = torch.linalg.inv_ex(J)[0].mT
    # d log det J = tr(J⁻¹ dJ)
    return matvec(inverse_transposed, nu - pull(inverse_transposed)), torch.linalg.slogdet(J.detach())[0][:, None]
