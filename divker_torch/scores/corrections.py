"""How a step corrects the score sample that it has carried along, whose variance would otherwise grow without end.

`schemes/base.py` defines `carried`, `kernel` and the innovation r. The new score sample is

    ν' = carried + α dt (kernel − carried) + G r dt

for any rate α and any M×K gain G that depend on the step's end x' alone. They set the variance, and not the mean.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.solvers.schemes import Move, Scheme
from divker_torch.systems.calculus import matvec
from divker_torch.systems.flat import FlatSDE

_LOOKAHEAD = 16  # steps: where σ will vanish within about that many, the gain form stops dividing by it


class NoiseVanished(SimulationError):
    """Σ stopped being invertible on the way. The gain form can go on."""


class Terms(NamedTuple):
    """What ν' is made from."""

    x: Tensor  # at the step's end
    carried: Tensor
    kernel: Tensor
    r: Tensor | None = None  # if the correction had to work it out
    free_end: Tensor | None = None  # x before the state space brought it back, if it did

    def next_nu(self, alpha: Tensor, gained: Tensor | None, dt: Tensor, keep: Tensor) -> Tensor:
        """ν', from the rate α and `gained = G r`. `keep` scales the weight on `carried`, and 0 erases the past.

        α is a matrix if it has one more axis than ν. Otherwise its weight stops at 1, where ν is renewed outright.
        """
        # A start may be a point at which the derivatives fail, as 0 is for `|x| x`. A weight of 0 would not hide NaN.
        carried, weight = torch.where(keep > 0, self.carried, self.kernel), alpha * dt
        if alpha.ndim > carried.ndim:
            nu = torch.lerp(self.kernel, carried + matvec(weight, self.kernel - carried), keep)
        else:
            nu = torch.lerp(self.kernel, carried, keep * (1 - weight.clamp(max=1)))
        return nu if gained is None else torch.where(keep > 0, nu.addcmul(keep * dt, gained), nu)


class Correction(ABC):
    """The way in which the steps of one run get their `Terms`."""

    divides_by_noise: bool  # then one step can renew ν, and Σ must stay invertible
    cost = 0.0  # what it adds to a step, in plain steps

    @abstractmethod
    def terms(self, scheme: Scheme, move: Move, nu: Tensor, uses_rate: bool) -> Terms:
        """`uses_rate` is false if α is 0, so that `kernel` is not needed."""

    def check_noise(self, system: FlatSDE, t: Tensor, x: Tensor) -> None:
        """Raise `NoiseVanished` if the correction cannot be used at these states."""
        if self.divides_by_noise and (fault := system.noise.fault(system.sigma(t, x))):
            raise NoiseVanished(f"Expected invertible noise, but at t = {float(t):.6g} {fault}.")


class KernelForm(Correction):
    """The paper's form, for invertible noise. It needs no derivative beyond those in `carried`."""

    divides_by_noise = True

    def terms(self, scheme: Scheme, move: Move, nu: Tensor, uses_rate: bool) -> Terms:
        return Terms(*scheme.with_kernel(move, nu))


class GainForm(Correction):
    """For noise of any rank and sign. A rate α acts through a bounded stand-in for `kernel − carried`."""

    divides_by_noise, cost = False, 2.0

    def terms(self, scheme: Scheme, move: Move, nu: Tensor, uses_rate: bool) -> Terms:
        x_next, carried, r = scheme.with_innovation(move, nu)
        kernel = carried + bounded_solve(move.system, move.t, move.dt, x_next, r) if uses_rate else carried
        return Terms(x_next, carried, kernel, r)


def corrections_for(system: FlatSDE, gain_only: bool) -> list[Correction]:
    """Those that may serve, the cheapest first. A run that ends in `NoiseVanished` is repeated with the next."""
    return [KernelForm(), GainForm()] if system.invertible and not gain_only else [GainForm()]


def bounded_solve(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, r: Tensor) -> Tensor:
    """About `Σ⁻ᵀ r` at the end x of a step from time t, with a ridge that grows with how much Σ changes in a step."""
    noise, sigma = system.noise, system.sigma(t + dt, x)
    earlier = x - system.F(t + dt, x) * dt + system.signs(x) * (noise.variance(sigma) * (dt / _LOOKAHEAD)).sqrt()
    change = (system.sigma(t, earlier) - sigma).nan_to_num(0, 0, 0)
    return noise.ridge_solve(sigma, r, _LOOKAHEAD**2 * noise.variance(change))
