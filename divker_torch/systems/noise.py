"""Noise structures: what a diffusion's value means, and the derivatives of the noise term.

Notation: `Σ(x)` is the noise matrix, `v` a Brownian increment, `N = ∂(Σv)/∂x` and `D = ΣΣᵀ`. States are
flat, `(B, M)`. A structure stores Σ compactly as `sigma`, and `sigma_of` maps x to it.
"""

import math
from abc import ABC, abstractmethod
from functools import cache

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import (
    Field,
    Probe,
    Scale,
    basis,
    dot,
    gradient,
    jacobian,
    linearise,
    matvec,
    push,
    pushforward,
    second_sweep,
)


class Noise(ABC):
    def __init__(self, elementwise: bool = False) -> None:
        self.elementwise = elementwise  # σᵢ is proved to depend on xᵢ alone

    def knowing(self, elementwise: bool, written_is_constant: bool) -> "Noise":
        """The same structure, with what an inspection has proved."""
        return type(self)(elementwise)

    @property
    def has_exact_divergences(self) -> bool:
        """Whether `divergences` needs no probe."""
        return self.elementwise

    @abstractmethod
    def flatten(self, value: Tensor, x: Tensor) -> Tensor:
        """Check what the user's diffusion gave for `x` of shape `(B, *event)`, and return `sigma`."""

    def channels(self, sigma: Tensor, M: int) -> int:
        """K, the number of Brownian motions."""
        return M

    def apply(self, sigma: Tensor, v: Tensor) -> Tensor:
        """`Σ v`."""
        return sigma * v

    def apply_transposed(self, sigma: Tensor, w: Tensor) -> Tensor:
        """`Σᵀ w`."""
        return sigma * w

    def apply_D(self, sigma: Tensor, w: Tensor) -> Tensor:
        """`D w`."""
        return self.apply(sigma, self.apply_transposed(sigma, w))

    def solve_transposed(self, sigma: Tensor, v: Tensor) -> Tensor:
        """`Σ⁻ᵀ v`. An invalid Σ gives NaN, which the solver notices without a check on every step."""
        return v / torch.where(sigma > 0, sigma, math.nan)

    def solve(self, sigma: Tensor, v: Tensor) -> Tensor:
        """`Σ⁻¹ v`."""
        return self.solve_transposed(sigma, v)

    def ridge_solve(self, sigma: Tensor, r: Tensor, ridge: Tensor) -> Tensor:
        """`(D + diag ridge)⁻¹ Σ r`: what `Σ⁻ᵀ r` would be, but bounded where the noise vanishes."""
        return sigma * r / (sigma * sigma + ridge + torch.finfo(r.dtype).tiny)

    def divergences(self, sigma_of: Field, x: Tensor, z: Probe) -> Tensor:
        """`div σₖ` for each column of Σ, through the probe `z`."""
        return gradient(sigma_of, x) if self.elementwise else self.apply_transposed(push(sigma_of, x, z.right), z.left)

    def size(self, sigma: Tensor) -> Tensor:
        """About the root of `variance`, but with no square that could overflow."""
        return sigma.abs()

    def variance(self, sigma: Tensor) -> Tensor:
        """The diagonal of D, `(B, 1)` or `(B, M)`."""
        return sigma * sigma

    def fault(self, sigma: Tensor) -> str | None:
        """Why the kernel formula cannot divide by this finite `sigma`, if it cannot."""
        return None if (sigma > 0).all() else f"the diffusion is not positive (σ = {float(sigma.min()):.3g})"

    def divergence_terms(
        self, sigma_of: Field, x: Tensor, nu: Tensor, v: Tensor, z: Probe, *, squared: bool, scale: Scale = None
    ) -> tuple[Tensor, Field]:
        """`Nᵀν + ∇tr N`, less `½∇tr N²` if `squared`, and the map `w ↦ Nᵀw`.

        The traces use the probe `z`, and are multiplied by `scale`.
        """

        def displacement(y: Tensor) -> Tensor:
            return self.apply(sigma_of(y), v)

        def pull(w: Tensor) -> Tensor:
            return linearised()(w)

        linearised = cache(lambda: linearise(displacement, x)[1])  # not every caller needs it
        return second_sweep(displacement, x, nu, z.left - pull(z.left) if squared else z.left, z.right, scale), pull

    @abstractmethod
    def advection(self, sigma_of: Field, x: Tensor) -> Tensor:
        """`Σₖ (∇σₖ) σₖ` over the columns of Σ: twice the drift that turns Stratonovich into Itô."""

    def div_D(self, sigma_of: Field, x: Tensor) -> Tensor:
        """`∇·D`."""
        return 2 * self.advection(sigma_of, x)


def _wrong_shape(value: Tensor, x: Tensor, noise: str, expected: str) -> DivkerError:
    return DivkerError(
        f"Expected the diffusion to return {expected}, as noise={noise!r}, but for x of shape {tuple(x.shape)} got "
        f"shape {tuple(value.shape)}. Try (B,) with noise='isotropic', the shape of x with noise='diagonal', or (B, "
        "M, K) with noise='general'."
    )


class Isotropic(Noise):
    """`Σ = σ(x) I`. Here `N = v ∇σᵀ` has rank one, so its traces need no probe."""

    has_exact_divergences = True

    def flatten(self, value: Tensor, x: Tensor) -> Tensor:
        if any(size != 1 for size in value.shape[1:]) or value.numel() not in (1, x.shape[0]):
            raise _wrong_shape(value, x, "isotropic", "one value a path")
        return value.reshape(-1, 1).expand(x.shape[0], 1)

    def divergence_terms(
        self, sigma_of: Field, x: Tensor, nu: Tensor, v: Tensor, z: Probe, *, squared: bool, scale: Scale = None
    ) -> tuple[Tensor, Field]:
        slope = gradient(sigma_of, x)
        along = dot(nu, v)
        right = v * (1 - dot(slope, v)) if squared else v
        return second_sweep(sigma_of, x, along, torch.ones_like(along), right, scale), lambda w: slope * dot(w, v)

    def divergences(self, sigma_of: Field, x: Tensor, z: Probe) -> Tensor:
        return gradient(sigma_of, x)

    def advection(self, sigma_of: Field, x: Tensor) -> Tensor:
        return sigma_of(x) * gradient(sigma_of, x)


class Diagonal(Noise):
    """`Σ = diag σ(x)`; each entry may depend on all of x."""

    def flatten(self, value: Tensor, x: Tensor) -> Tensor:
        if value.shape == x.flatten(1).shape:
            return value
        if value.shape not in (x.shape, x.shape[1:], ()):
            raise _wrong_shape(value, x, "diagonal", "the shape of x")
        return value.expand(x.shape).flatten(1)

    def advection(self, sigma_of: Field, x: Tensor) -> Tensor:
        slope = gradient(sigma_of, x) if self.elementwise else jacobian(sigma_of, x).diagonal(dim1=1, dim2=2)
        return sigma_of(x) * slope


class General(Noise):
    """Any `Σ(x)`, `(B, M, K)`."""

    def flatten(self, value: Tensor, x: Tensor) -> Tensor:
        B = x.shape[0]
        M = math.prod(x.shape[1:])
        if value.ndim < 2 or not value.numel() or value.shape[:-1] not in ((B, M), (M,), (1, M), x.shape):
            raise _wrong_shape(value, x, "general", f"({B}, {M}, K) for K noise channels")
        return value.reshape(-1, M, value.shape[-1]).expand(B, -1, -1)

    def channels(self, sigma: Tensor, M: int) -> int:
        return sigma.shape[-1]

    def ridge_solve(self, sigma: Tensor, r: Tensor, ridge: Tensor) -> Tensor:
        ridge = ridge + 1e-3 * self.variance(sigma)  # D may have any rank; this keeps its condition within float32
        # Scaled to about a unit diagonal, so that the solution does not suffer from the coordinates' units.
        length = torch.where(ridge > 0, ridge + self.variance(sigma), 1).sqrt()
        rows = sigma / length[..., None]
        D = (rows[:, :, None] * rows[:, None]).sum(-1) + torch.diag_embed(torch.where(ridge > 0, ridge / length**2, 1))
        return torch.linalg.solve_ex(D, self.apply(rows, r).unsqueeze(-1))[0].squeeze(-1) / length

    def divergences(self, sigma_of: Field, x: Tensor, z: Probe) -> Tensor:
        return self.apply_transposed(push(sigma_of, x, z.right), z.left)

    def size(self, sigma: Tensor) -> Tensor:
        return sigma.abs().sum(-1)

    def apply(self, sigma: Tensor, v: Tensor) -> Tensor:
        return matvec(sigma, v)

    def apply_transposed(self, sigma: Tensor, w: Tensor) -> Tensor:
        return matvec(sigma.mT, w)

    def solve_transposed(self, sigma: Tensor, v: Tensor) -> Tensor:
        size = self.size(sigma).detach()  # it cancels, but takes the coordinates' units out of the solve
        return torch.linalg.solve_ex((sigma / size[..., None]).mT, v.unsqueeze(-1))[0].squeeze(-1) / size

    def solve(self, sigma: Tensor, v: Tensor) -> Tensor:
        size = self.size(sigma).detach()
        return torch.linalg.solve_ex(sigma / size[..., None], (v / size).unsqueeze(-1))[0].squeeze(-1)

    def variance(self, sigma: Tensor) -> Tensor:
        return sigma.square().sum(-1)

    def fault(self, sigma: Tensor) -> str | None:
        # Rows are scaled first: coordinates in very different units do not make Σ singular.
        rows = sigma / self.size(sigma).clamp(min=torch.finfo(sigma.dtype).tiny)[..., None]
        rank = int(torch.linalg.matrix_rank(rows.cpu()).min())
        M, K = sigma.shape[1:]
        return None if rank == M == K else f"the noise has {K} channels and rank {rank}, for {M} coordinates"

    def advection(self, sigma_of: Field, x: Tensor) -> Tensor:
        sigma, along = pushforward(sigma_of, x)
        return sum((along(column)[..., k] for k, column in enumerate(sigma.unbind(-1))), torch.zeros_like(x))

    def div_D(self, sigma_of: Field, x: Tensor) -> Tensor:
        def D(y: Tensor) -> Tensor:
            sigma = sigma_of(y)
            return sigma @ sigma.mT

        return torch.stack([push(D, x, unit)[..., j] for j, unit in enumerate(basis(x))]).sum(0)


STRUCTURES: dict[str, type[Noise]] = {"isotropic": Isotropic, "diagonal": Diagonal, "general": General}
