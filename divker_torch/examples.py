"""Ready-made systems: the paper's, and others that stress an α schedule in different ways."""

import torch
from torch import Tensor

from divker_torch.origin import remembered
from divker_torch.systems.sde import SDE

__all__ = ["cubic", "double_well", "lorenz96", "relaxation", "ring"]


@remembered
def cubic(noise: float = 0.5, bump: float = 1.0, stiffness: float = 1.0) -> SDE:
    """`dx = −stiffness x³ dt + (noise + bump exp(−|x|²)) dB`; the defaults give the paper's 1-D system."""

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        return noise + bump * torch.exp(-(x * x).sum(1))

    return SDE(lambda t, x: -stiffness * x**3, diffusion if bump else noise)


@remembered
def double_well(noise: float = 0.7) -> SDE:
    """`dx = (x − x³) dt + noise dB`: expanding at the barrier, contracting in the wells."""
    return SDE(lambda t, x: x - x**3, noise)


@remembered
def relaxation(rates: list[float], noise: float = 1.0) -> SDE:
    """`dxᵢ = −ratesᵢ xᵢ dt + noise dBᵢ`."""
    rate = torch.tensor(list(rates), dtype=torch.float64)
    return SDE(lambda t, x: -rate.to(x) * x, noise)


@remembered
def ring(coupling: float = 0.5) -> SDE:
    """A ring of double wells, each pulled towards its neighbours, under multiplicative noise."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return x - x**3 + coupling * (x.roll(1, 1) + x.roll(-1, 1) - 2 * x)

    return SDE(drift, lambda t, x: 0.5 + torch.exp(-(x * x).mean(1)))


@remembered
def lorenz96(width: float = 1.0, bump: float = 1.0) -> SDE:
    """The paper's Lorenz 96, with `σ = 2 + bump exp(−|x|² / 2 width²)`.

    At the paper's width of 1 the bump is about 2e-9 where the paths are, so the noise is additive in
    effect. In 40 dimensions a width near 15 makes it vary.
    """

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 8 - 0.01 * x * x

    return SDE(drift, lambda t, x: 2 + bump * torch.exp((x * x).sum(1) * (-0.5 / width**2)))
