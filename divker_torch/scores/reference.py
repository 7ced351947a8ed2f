"""One step of the divergence-kernel formula for one path, as the paper has it (Ni, arXiv:2507.04035). Read this first.

It costs O(M³), so the estimator runs tuned forms of it, which `tests/scores/test_reference.py` holds against this one.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.func import grad, jacrev


def reference_step(
    g: Callable[[Tensor, Tensor], Tensor], x: Tensor, nu: Tensor, dB: Tensor, dt: float, alpha: float
) -> tuple[Tensor, Tensor]:
    """`(x', ν')` for a step `x' = g(x, ΔB)`, such as Euler's `x + F(x) dt + σ(x) ΔB`. All vectors are `(M,)`.

    If ν is a score sample at x, that is `E[ν | x] = ∇log h(x)`, then ν' is one at x':

        carried = J⁻ᵀ (ν − ∇ₓ log det J)               the divergence formula, with J = ∂g/∂x
        kernel  = S⁻ᵀ (−ΔB/dt − ∇_ΔB log det S)        the kernel formula, with S = ∂g/∂ΔB
        ν'      = (1 − α dt) carried + α dt kernel
    """
    J = jacrev(g, argnums=0)
    S = jacrev(g, argnums=1)
    log_det_J_slope = grad(lambda y: J(y, dB).slogdet()[1])(x)
    log_det_S_slope = grad(lambda b: S(x, b).slogdet()[1])(dB)

    carried = torch.linalg.solve(J(x, dB).T, nu - log_det_J_slope)
    kernel = torch.linalg.solve(S(x, dB).T, -dB / dt - log_det_S_slope)
    return g(x, dB), (1 - alpha * dt) * carried + alpha * dt * kernel
