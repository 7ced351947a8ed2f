"""How a step corrects the score sample that it has carried along, whose variance would otherwise grow without end.

`schemes/base.py` defines `carried`, `kernel` and the innovation r. The new score sample is

    ν' = carried + α dt (kernel − carried) + G r dt

for any rate α and any M×K gain G that depend on the step's end x' alone. They set the variance, and not the mean.

The *kernel form* is the paper's, and divides by the noise. The *gain form* takes noise of any rank and sign: it works
from r, and a rate α acts through a bounded stand-in for `kernel − carried`.
"""

import torch
from torch import Tensor

from divker_torch.errors import SimulationError
from divker_torch.solvers.schemes.base import Terms
from divker_torch.systems.calculus import matvec
from divker_torch.systems.flat import FlatSDE

_LOOKAHEAD = 16  # steps: where σ will vanish within about that many, the gain form stops dividing by it


class NoiseVanished(SimulationError):
    """Σ stopped being invertible on the way. The gain form can go on."""


def next_nu(terms: Terms, alpha: Tensor, gained: Tensor | None, dt: Tensor, keep: Tensor) -> Tensor:
    """`ν' = kernel + keep ((1 − α dt) (carried − kernel) + G r dt)`, for `gained = G r`.

    `keep` is 1 on a plain step. Below 1 it adds the rate 1/t, and 0 erases the past.
    α is a matrix if it has one more axis than ν. Otherwise `α dt` stops at 1, where ν is renewed outright.
    """
    kernel = terms.kernel
    # A start may be a point at which the derivatives fail, as 0 is for `|x| x`. A weight of 0 would not hide NaN.
    carried = torch.where(keep > 0, terms.carried, kernel)
    renewed = alpha * dt
    if alpha.ndim > carried.ndim:
        nu = torch.lerp(kernel, carried + matvec(renewed, kernel - carried), keep)
    else:
        nu = torch.lerp(kernel, carried, keep * (1 - renewed.clamp(max=1)))
    return nu if gained is None else torch.where(keep > 0, nu.addcmul(keep * dt, gained), nu)


def check_invertible(system: FlatSDE, t: Tensor, x: Tensor) -> None:
    if fault := system.noise.fault(system.sigma(t, x)):
        raise NoiseVanished(f"Expected invertible noise, but at t = {float(t):.6g} {fault}.")


def bounded_solve(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, r: Tensor) -> Tensor:
    """About `Σ⁻ᵀ r` at the end x of a step from time t, with a ridge that grows with how much Σ changes in a step."""
    noise = system.noise
    sigma = system.sigma(t + dt, x)
    earlier = x - system.F(t + dt, x) * dt + system.signs(x) * (noise.variance(sigma) * (dt / _LOOKAHEAD)).sqrt()
    change = (system.sigma(t, earlier) - sigma).nan_to_num(0, 0, 0)
    return noise.ridge_solve(sigma, r, _LOOKAHEAD**2 * noise.variance(change))
