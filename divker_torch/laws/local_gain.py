"""A gain that follows the drift's local rates, and needs neither a fit nor a network.

If the coefficients kept their slopes at x, the law from a point would be Gaussian with some covariance P, and the best
gain would be `P⁻¹ Σ`. That gain damps the error of ν wherever the drift contracts, however the rate varies with x. A
gain of time alone cannot, where the contracting coordinate gets no noise of its own.
"""

from functools import partial

import torch
from torch import Tensor

from divker_torch.scores.alpha.schedules import Schedule
from divker_torch.systems.calculus import Field, jacobian, matvec
from divker_torch.systems.flat import FlatSDE

WIDEST = 6  # coordinates; a step costs M³
_DOUBLINGS = 7  # P sums the noise of 128 steps; over more, it could overflow where the drift expands
_RIDGE = 1e-4


class LocalGain(Schedule):
    """For paths that start at time 0, and whose noise reaches every coordinate within `depth` steps."""

    gain_only, effort = True, 10.0

    def __init__(self, depth: int) -> None:
        super().__init__()
        self.depth = depth

    def coefficients(self, times: Tensor) -> Tensor:
        # The variance of the last coordinate that the noise reaches grows as t^(2 depth − 1). Older noise is discounted
        # at that pace, as if the paths had begun at time 0.
        dt = times.diff()
        return torch.stack([dt, 1 / (1 + (self.depth - 0.5) * dt / times[1:])], 1)

    def forward(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Tensor:
        return torch.zeros_like(t)

    def gain(self, row: Tensor, system: FlatSDE, t: Tensor, x: Tensor) -> Field:
        dt, discount = row.unbind()
        scale = system.scale
        sigma = system.sigma(t, x)
        identity = torch.eye(len(scale), dtype=x.dtype, device=x.device)
        # In units of the scale, so that no product overflows.
        noise = (sigma if sigma.ndim == 3 else sigma[..., None] * identity) / scale[:, None]
        J = (identity + jacobian(partial(system.F, t), x) * (dt * scale / scale[:, None])) * discount
        P = noise @ noise.mT * dt
        for _ in range(_DOUBLINGS):
            P = P + J @ P @ J.mT
            J = J @ J
        width = P.diagonal(dim1=1, dim2=2).sqrt()
        correlation = P / width[:, None] / width[..., None] + _RIDGE * identity

        def apply(r: Tensor) -> Tensor:
            solved = torch.linalg.solve_ex(correlation, (matvec(noise, r) / width)[..., None])[0][..., 0]
            return (solved / (width * scale)).nan_to_num(0, 0, 0)

        return apply
