"""One step of the covector recursion (Ni, arXiv:2507.04035).

With the step `x' = x + u(x)`, `u = F dt + Σ ΔB` and `A = ∂u/∂x`, two covectors have the score at x' as
their conditional mean:

    carried = (I + Aᵀ)⁻¹ (ν − ∇ log det(I + A))     the divergence formula
    kernel  = −Σ⁻ᵀ ΔB / dt                          the kernel formula

and so has any mix `ν' = (1 − a) carried + a kernel` whose weight `a = α dt` depends on x' alone.

The gain form divides by nothing. Moving x and ΔB together so that x' stays put shows that the innovation

    rₖ = −ΔBₖ/dt − σₖ·carried − tr((I + A)⁻¹ ∇σₖ)     for each column σₖ of Σ

has mean zero given x'. So `ν' = carried + G r dt` is a score sample for any M×K gain G that depends on x' alone.
States and covectors are `(B, M)`; ΔB and r are `(B, K)`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from divker_torch.systems.calculus import (
    Field,
    Probe,
    Scale,
    dot,
    gradient,
    jacobian,
    linearise,
    matvec,
    second_sweep,
    trace_over_basis,
)
from divker_torch.systems.sde import FlatSDE

_NEAR_FOLD = 0.5
# Shares of the mean width. A narrower difference is noisier, and a wider one blurs more than a step does.
_BORROWED, _BORROWED_WITH_NOISE = 0.03, 0.001
_REACH = 16  # steps: where σ will vanish within about that many, the gain form stops dividing by it


class Move(NamedTuple):
    """One step of some paths, with two independent ±1 probes."""

    system: FlatSDE
    t: Tensor
    dt: Tensor
    x: Tensor
    dB: Tensor
    spread: Tensor  # of each coordinate; any positive numbers leave the mean of ν alone
    z: Tensor
    e: Tensor | None = None  # for a kinked drift only

    @property
    def probe(self) -> Probe:
        return self.system.probe(self.z, self.spread)


def drift_terms(move: Move, nu: Tensor, scale: Scale = None) -> Tensor:
    """`∇Fᵀν + scale ∇div F`, the divergence through the probe z.

    At a kink `∇div F` holds a delta function, which autodiff returns as zero. A central difference over about one
    step's length finds it, and needs no second derivative.
    """
    (system, t, dt, x, _, spread, _, e), z = move, move.probe
    F = partial(system.F, t)
    if e is None:
        return second_sweep(F, x, nu, z.left, z.right, scale)
    drift, pull = linearise(F, x)
    variance = system.noise.variance(system.sigma(t, x))
    width = (variance * dt / spread**2 + (drift * dt / spread) ** 2).detach().sqrt()
    # A coordinate that all but stands still borrows some width from the others; and rounding must not swallow it.
    borrowed = (_BORROWED - (_BORROWED - _BORROWED_WITH_NOISE) * (variance > 0).to(x.dtype)) * width.mean(
        1, True
    ).clamp(max=1)
    h = (width + borrowed + 1e-12) * spread + 64 * torch.finfo(x.dtype).eps * x.detach().abs()
    ahead, behind = (dot(linearise(F, x + side * h * e)[1](z.left), z.right) for side in (1, -1))
    slope = e * (ahead - behind) / (2 * h)
    return pull(nu) + (slope if scale is None else scale * slope)


def kernel_term(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
    return system.noise.solve_transposed(system.sigma(t, x), dB * (-1 / dt))


def expanded(move: Move, nu: Tensor) -> Tensor:
    """`carried` to first order in dt, from a fixed number of derivative sweeps.

    With `c = Aᵀν + ∇(tr A − ½ tr A²)` it is `ν − c + Aᵀc`. The drift's share of `Aᵀc` vanishes in the limit,
    but costs one sweep and removes most of the bias where the drift contracts strongly. Its share of
    `tr A²` buys little, and is left out.
    """
    system, t, dt, x, dB, *_ = move
    _, pull_F = linearise(partial(system.F, t), x)
    c = dt * drift_terms(move, nu)
    if system.additive:
        return torch.addcmul(nu - c, dt, pull_F(c))
    from_noise, pull_N = system.noise.divergence_terms(partial(system.sigma, t), x, nu, dB, move.probe, squared=True)
    c = c + from_noise
    return torch.addcmul(nu - c, dt, pull_F(c)) + pull_N(c)


def expanded_spreading(move: Move) -> Tensor:
    """The innovation's trace, to leading order: `div σₖ`."""
    return move.system.noise.divergences(partial(move.system.sigma, move.t), move.x, move.probe)


def _with_exact_traces(fn: Callable[..., Tensor], move: Move, *args: Tensor) -> Tensor:
    return trace_over_basis(lambda z: fn(move._replace(z=z), *args), move.x)


def carry_through_map(g: Field, x: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:
    """`carried` for any smooth map g, exactly, and the sign of its Jacobian determinant, `(B, 1)`."""
    J, pull = linearise(partial(jacobian, g), x)
    inverse_transposed = torch.linalg.inv_ex(J)[0].mT
    # d log det J = tr(J⁻¹ dJ)
    return matvec(inverse_transposed, nu - pull(inverse_transposed)), torch.linalg.slogdet(J.detach())[0][:, None]


def spreading_of_map(g: Callable[[Tensor, Tensor], Tensor], x: Tensor, b: Tensor) -> Tensor:
    """The innovation's trace for `x' = g(x, b)`, exactly: the gradient of `log det ∂g/∂x` in b."""
    J, pull = linearise(lambda noise: jacobian(lambda y: g(y, noise), x), b)
    return pull(torch.linalg.inv_ex(J)[0].mT)


def exact(move: Move, nu: Tensor) -> Tensor:
    """`carried` with no bias for the Euler chain, at O(M³). NaN where the step folds space over."""
    if move.system.diagonal:
        return _exact_by_coordinate(move, nu)
    carried, sign = carry_through_map(lambda y: move.system.euler(move.t, move.dt, y, move.dB), move.x, nu)
    return torch.where(sign > 0, carried, math.nan)


def _slope(move: Move, x: Tensor) -> Tensor:
    """`1 + A`, where A is diagonal."""
    return gradient(lambda y: move.system.euler(move.t, move.dt, y, move.dB), x)


def _exact_by_coordinate(move: Move, nu: Tensor) -> Tensor:
    """The same at O(M), for a diagonal `J = 1 + A`, and right at a fold too.

    To move x' by 1, any share q of the move may be made through x, and the rest through ΔB. The divergence formula has
    q = 1, and divides by J. So q falls smoothly to 0 as J does, and the derivative of q joins the sum.
    """
    system, t, dt, x, dB, *_ = move
    J, pull = linearise(partial(_slope, move), x)
    bend = pull(torch.ones_like(J))
    if system.gain_form:
        return torch.where(J > 0, (nu - bend / J) / J, math.nan)
    s, inverse = (J / _NEAR_FOLD).clamp(0, 1), 1 / J.clamp(min=_NEAR_FOLD)
    w = s * (3 - 2 * s) * inverse  # q / J, with q = s² (3 − 2s)
    dw = torch.where(J > 0, (3 - 4 * s) * inverse**2, 0)
    through_noise = (1 - s) ** 2 * (1 + 2 * s) * dB * (-1 / dt)
    if not system.additive:
        through_noise = through_noise - 6 / _NEAR_FOLD * s * (1 - s) * gradient(partial(system.sigma, t), x)
    return w * nu + dw * bend + system.noise.solve_transposed(system.sigma(t, x), through_noise)


def exact_spreading(move: Move) -> Tensor:
    if move.system.diagonal and move.dB.shape == move.x.shape:
        return gradient(partial(move.system.sigma, move.t), move.x) / _slope(move, move.x)
    return spreading_of_map(partial(move.system.euler, move.t, move.dt), move.x, move.dB)


def pure_kernel(move: Move, nu: Tensor) -> Tensor:
    """The paper's kernel formula for additive noise, as a recursion: no second derivative, and no bias."""
    _, pull_F = linearise(partial(move.system.F, move.t), move.x)
    return nu - move.dt * pull_F(kernel_term(*move[:5]))


class Formula(NamedTuple):
    carry: Callable[[Move, Tensor], Tensor]
    spreading: Callable[[Move], Tensor]


EXPANDED, EXACT = Formula(expanded, expanded_spreading), Formula(exact, exact_spreading)
EXACT_TRACES = Formula(partial(_with_exact_traces, expanded), partial(_with_exact_traces, expanded_spreading))
PURE_KERNEL = Formula(pure_kernel, expanded_spreading)


def innovation(formula: Formula, move: Move, carried: Tensor) -> Tensor:
    system = move.system
    r = move.dB * (-1 / move.dt) - system.noise.apply_transposed(system.sigma(move.t, move.x), carried)
    return r if system.additive else r - formula.spreading(move)


def recovered(system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, r: Tensor) -> Tensor:
    """What stands in for `kernel − carried` in the gain form: about `Σ⁻ᵀ r`, at the end x of a step from time t."""
    noise, sigma = system.noise, system.sigma(t + dt, x)
    earlier = x - system.F(t + dt, x) * dt + system.signs(x) * (noise.variance(sigma) * (dt / _REACH)).sqrt()
    change = (system.sigma(t, earlier) - sigma).nan_to_num(0, 0, 0)
    return noise.recover(sigma, r, _REACH**2 * noise.variance(change))


def apply_rate(rate: Tensor, w: Tensor) -> Tensor:
    """`α w`, for α a matrix `(B or 1, M, M)` or anything that broadcasts against `w`."""
    return matvec(rate, w) if rate.ndim == 3 else rate * w


def mix(carried: Tensor, kernel: Tensor, a: Tensor, keep: Tensor) -> Tensor:
    """`ν'`, with the weight `keep (1 − a)` on `carried`."""
    if a.ndim == 3:
        carried = _unless_erased(carried, kernel, keep)
        return torch.lerp(kernel, carried + apply_rate(a, kernel - carried), keep)
    return mix_by_rate(carried, kernel, a, keep)


def mix_by_rate(carried: Tensor, kernel: Tensor, a: Tensor, keep: Tensor) -> Tensor:
    """A weight that is no matrix stops at 1, where ν is renewed outright."""
    return torch.lerp(kernel, _unless_erased(carried, kernel, keep), keep * (1 - a.clamp(max=1)))


def _unless_erased(carried: Tensor, kernel: Tensor, keep: Tensor) -> Tensor:
    """A start may be a point at which the derivatives fail, as 0 is for `|x| x`. A weight of 0 would not hide NaN."""
    return torch.where(keep > 0, carried, kernel)
