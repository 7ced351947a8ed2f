"""Isotropic or diagonal noise on a product with spheres, as it is extended off them: `Σ = diag(ρ s)`.

s is what the user wrote, and ρ the radius of each coordinate's sphere. What ρ adds to the derivatives is known, so
that a step's work grows linearly with the number of spheres.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from divker_torch.systems.calculus import Field, Probe, Scale, gradient
from divker_torch.systems.noise import Diagonal, Isotropic, Noise

if TYPE_CHECKING:
    from divker_torch.systems.product import Product


class RadialNoise(Diagonal):
    def __init__(self, written: Noise, space: Product, is_constant: bool = False) -> None:
        super().__init__()
        self.written = written
        self.space = space
        self.is_constant = is_constant  # s is proved to ignore x

    def knowing(self, elementwise: bool, written_is_constant: bool) -> Noise:
        return RadialNoise(self.written, self.space, written_is_constant)

    @property
    def has_exact_divergences(self) -> bool:
        return self.is_constant or isinstance(self.written, Isotropic)

    def flatten(self, value: Tensor, x: Tensor) -> Tensor:
        return self.written.flatten(value, x).expand_as(x.flatten(1))

    def divergences(self, sigma_of: Field, x: Tensor, z: Probe) -> Tensor:
        return self._slope(sigma_of, x) if self.has_exact_divergences else super().divergences(sigma_of, x, z)

    def advection(self, sigma_of: Field, x: Tensor) -> Tensor:
        return sigma_of(x) * self._slope(sigma_of, x) if self.has_exact_divergences else super().advection(sigma_of, x)

    def divergence_terms(
        self, sigma_of: Field, x: Tensor, nu: Tensor, v: Tensor, z: Probe, *, squared: bool, scale: Scale = None
    ) -> tuple[Tensor, Field]:
        """For a constant s, each sphere has `N = d xᵀ / r²` with `d = Σ v`. Its trace a has `∇a = (d − a x) / r²`."""
        if not self.is_constant:
            return super().divergence_terms(sigma_of, x, nu, v, z, squared=squared, scale=scale)
        d = sigma_of(x) * v
        inverse = self._inverse_squares(x)
        a = self.space.sphere_dot(d, x) * inverse
        slope = (d - a * x) * inverse
        traces = slope * (1 - a) if squared else slope

        def pull(w: Tensor) -> Tensor:
            return self.space.sphere_dot(w, d) * x * inverse

        return pull(nu) + (traces if scale is None else scale * traces), pull

    def _slope(self, sigma_of: Field, x: Tensor) -> Tensor:
        """`∂Σᵢᵢ/∂xᵢ`."""
        by_radius = sigma_of(x) * x * self._inverse_squares(x)
        if self.is_constant:
            return by_radius
        stretch = self.space.stretch
        return by_radius + stretch(x) * gradient(lambda y: (sigma_of(y) / stretch(y))[:, :1], x)

    def _inverse_squares(self, x: Tensor) -> Tensor:
        """`1 / r²` on the spheres, and 0 elsewhere."""
        return self.space.overlay(lambda _, x: 1 / (x * x).sum(-1, keepdim=True), x.new_zeros(()).expand_as(x), x)
