"""One step of the covector recursion (Ni, arXiv:2507.04035).

With the step `x' = x + u(x)`, `u = F dt + Σ ΔB` and `A = ∂u/∂x`, two covectors have the score at x' as
their conditional mean:

    carried = (I + Aᵀ)⁻¹ (ν − ∇ log det(I + A))     the divergence formula
    kernel  = −Σ⁻ᵀ ΔB / dt                          the kernel formula

and so has any mix `ν' = (1 − a) carried + a kernel` whose weight `a = α dt` depends on x' alone. This
module holds the ways to compute `carried`, and the mix. All tensors are `(B, M)`.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from divker_torch.systems.calculus import Field, Scale, jacobian, linearise, matvec, second_sweep, trace_over_basis
from divker_torch.systems.sde import FlatSDE

# (system, t, dt, x, ν, ΔB, probe) -> carried
Carry = Callable[[FlatSDE, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]


def drift_terms(system: FlatSDE, t: Tensor, x: Tensor, nu: Tensor, z: Tensor, scale: Scale = None) -> Tensor:
    """`∇Fᵀν + scale ∇div F`, the divergence through the probe `z`."""
    return second_sweep(partial(system.F, t), x, nu, z, z, scale)


def kernel_term(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
    return system.noise.solve_transposed(system.sigma(t, x), dB * (-1 / dt))


def expanded(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, nu: Tensor, dB: Tensor, z: Tensor) -> Tensor:
    """`carried` to first order in dt, from a fixed number of derivative sweeps.

    With `c = Aᵀν + ∇(tr A − ½ tr A²)` it is `ν − c + Aᵀc`. The drift's share of `Aᵀc` vanishes in the limit,
    but costs one sweep and removes most of the bias where the drift contracts strongly. Its share of
    `tr A²` buys little, and is left out.
    """
    _, pull_F = linearise(partial(system.F, t), x)
    c = dt * drift_terms(system, t, x, nu, z)
    if system.additive:
        return torch.addcmul(nu - c, dt, pull_F(c))
    from_noise, pull_N = system.noise.divergence_terms(partial(system.sigma, t), x, nu, dB, z, squared=True)
    c = c + from_noise
    return torch.addcmul(nu - c, dt, pull_F(c)) + pull_N(c)


def expanded_with_exact_traces(
    system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, nu: Tensor, dB: Tensor, z: Tensor
) -> Tensor:
    return trace_over_basis(partial(expanded, system, t, dt, x, nu, dB), x)


def carry_through_map(g: Field, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    """`carried` for any smooth map g, exactly, and the sign of its Jacobian determinant, `(B, 1)`."""
    J, pull = linearise(partial(jacobian, g), x)
    inverse_transposed = torch.linalg.inv_ex(J)[0].mT
    # d log det J = tr(J⁻¹ dJ)
    return matvec(inverse_transposed, nu - pull(inverse_transposed)), torch.linalg.slogdet(J.detach())[0][:, None]


def exact(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, nu: Tensor, dB: Tensor, z: Tensor) -> Tensor:
    """`carried` with no bias for the Euler chain, at O(M³). NaN where the step folds space over."""
    carried, sign = carry_through_map(lambda y: system.euler(t, dt, y, dB), x, nu)
    return torch.where(sign > 0, carried, math.nan)


def pure_kernel(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, nu: Tensor, dB: Tensor, z: Tensor) -> Tensor:
    """The paper's kernel formula for additive noise, as a recursion: no second derivative, and no bias."""
    _, pull_F = linearise(partial(system.F, t), x)
    return nu - dt * pull_F(kernel_term(system, t, dt, x, dB))


def apply_rate(rate: Tensor, w: Tensor) -> Tensor:
    """`α w`, for α a matrix `(B or 1, M, M)` or anything that broadcasts against `w`."""
    return matvec(rate, w) if rate.ndim == 3 else rate * w


def mix(carried: Tensor, kernel: Tensor, a: Tensor, keep: Tensor) -> Tensor:
    """`ν'`, with the weight `keep (1 − a)` on `carried`. A scalar `a` stops at 1, where ν is renewed outright."""
    if a.ndim == 3:
        return torch.lerp(kernel, carried + apply_rate(a, kernel - carried), keep)
    return torch.lerp(kernel, carried, keep * (1 - a.clamp(max=1)))
