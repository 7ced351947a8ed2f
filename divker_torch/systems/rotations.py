"""Rotations of three-dimensional space, as the sphere in ℝ⁴ with opposite points taken for one."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems.calculus import constant, dot
from divker_torch.systems.sphere import Sphere


class Rotations(Sphere):
    """Rotations in three dimensions, as unit quaternions `(x, y, z, w)`. The scalar part is last, as in SciPy.

    q and −q are the same rotation, and those that are returned have `w ≥ 0`. Densities are against the volume 8π², in
    which lengths are angles of rotation. Scores are gradients in q, tangent to the sphere.

    Write the SDE in q, as for a `Sphere`. A diffusion σ turns about each axis by the angle `2σ dB`. At −q the drift of
    q must be the opposite, and all else the same.
    """

    name = "with unit quaternions"
    views = 4
    sheets = 2

    def __init__(self) -> None:
        super().__init__(4)

    @staticmethod
    def from_scipy(rotation: Any) -> Tensor:
        """The quaternions of a `rotation` from `scipy.spatial.transform`, `(..., 4)`, in torch's default dtype."""
        return torch.tensor(rotation.as_quat(canonical=True), dtype=torch.get_default_dtype())

    @staticmethod
    def to_scipy(q: Tensor) -> Any:
        """The quaternions `q`, `(4,)` or `(B, 4)`, as a `scipy.spatial.transform.Rotation`."""
        from scipy.spatial.transform import Rotation

        return Rotation.from_quat(q.detach().cpu().double().numpy())

    def check_inside(self, x: Tensor, what: str) -> None:
        super().check_inside(x, what)
        if len(partly := (x.isnan().any(-1) & ~x.isnan().all(-1)).nonzero()):
            raise DivkerError(
                f"Expected {what} with whole quaternions, but row {int(partly[0, 0])} lacks a part of one. Try leaving "
                "all four of its numbers empty."
            )

    def sheet(self, x: Tensor, near: Tensor | None = None) -> Tensor:
        if near is None:  # the last component that is not 0 decides
            x = x.sign()
            near = constant((1.0, 2.0, 4.0, 8.0), x.dtype, x.device)
        return 1 - 2 * (dot(x, near) < 0).to(x.dtype)

    def log_unit(self) -> float:
        return -math.log(8)  # an arc of the sphere turns by twice its length

    def unit_noise(self, d: int) -> float:
        return 0.5

    # A network sees `q qᵀ`, which ignores the sign. Its output is a matrix that acts on q, and so follows the sign.

    def view(self, x: Tensor, k: int) -> Tensor:
        return x * self.weight(x, k) / math.sqrt(2)

    def weight(self, x: Tensor, k: int) -> Tensor:
        return x.roll(k, -1)

    def first_guess(self, x: Tensor, spread: Tensor, means: Sequence[Tensor]) -> Tensor:
        """The score of Bingham's law, `E[q qᵀ] q / spread²`."""
        pulled = torch.stack([mean * self.weight(x, k) for k, mean in enumerate(means)]).sum(0)
        return self.tangent(x, math.sqrt(2) * pulled / spread**2)

    def bump_log_prob(self, x: Tensor, centres: Tensor, log_widths: Tensor) -> Tensor:
        on_sphere = super().bump_log_prob
        return on_sphere(x, centres, log_widths).logaddexp(on_sphere(-x, centres, log_widths)) + self.log_unit()
