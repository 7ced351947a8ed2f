"""Ready-made systems: the paper's, some that stress an α schedule, and models from physics, biology and finance."""

from collections.abc import Callable

import torch
from torch import Tensor

from divker_torch.devices import kept_like
from divker_torch.formats.origin import remembered
from divker_torch.systems.sde import SDE

__all__ = [
    "cir",
    "ckls",
    "cubic",
    "double_well",
    "fitzhugh_nagumo",
    "gene_expression",
    "heston",
    "jacobi",
    "lorenz96",
    "mueller_brown",
    "reaction_diffusion",
    "relaxation",
    "ring",
    "sir",
    "switch",
    "underdamped",
    "van_der_pol",
]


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
def reaction_diffusion(coupling: float = 0.5, noise: float = 1.5) -> SDE:
    """The Allen-Cahn equation `du = (coupling Δu + u − u³) dt + noise dB`, on images whose edges wrap round."""

    def drift(t: Tensor, u: Tensor) -> Tensor:
        laplacian = u.roll(1, -1) + u.roll(-1, -1) + u.roll(1, -2) + u.roll(-1, -2) - 4 * u
        return coupling * laplacian + u - u**3

    return SDE(drift, noise)


@remembered
def relaxation(rates: list[float], noise: float = 1.0) -> SDE:
    """`dxᵢ = −ratesᵢ xᵢ dt + noise dBᵢ`."""
    rate = torch.tensor(list(rates), dtype=torch.float64)
    return SDE(lambda t, x: -kept_like(rate, x) * x, noise)


@remembered
def ring(coupling: float = 0.5) -> SDE:
    """A ring of double wells in any dimension, each pulled towards its neighbours at the rate `coupling`.

    The noise is `0.5 + exp(−mean x²)`.
    """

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


@remembered
def underdamped(friction: float = 1.0, noise: float = 1.0) -> SDE:
    """Langevin dynamics in a double well, for the state `(q, v)`: `dq = v dt`, `dv = (q − q³ − friction v) dt + noise
    dB`.
    """

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, v = x.unbind(1)
        return torch.stack([v, q - q**3 - friction * v], 1)

    return SDE(drift, torch.tensor([[0.0], [noise]], dtype=torch.float64), "general")


@remembered
def van_der_pol(damping: float = 1.0, noise: float = 0.5) -> SDE:
    """A self-excited oscillator `(q, v)`: `dq = v dt`, `dv = (damping (1 − q²) v − q) dt + noise √(1 + q²) dB`."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        q, v = x.unbind(1)
        return torch.stack([v, damping * (1 - q * q) * v - q], 1)

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([torch.zeros_like(x[:, 0]), noise * (1 + x[:, 0] ** 2).sqrt()], 1)

    return SDE(drift, diffusion, "diagonal")


@remembered
def fitzhugh_nagumo(timescale: float = 0.1, noise: float = 0.3) -> SDE:
    """A spiking neuron with voltage v and recovery w, whose attractor is very thin.

    `dv = (v − v³ − w) dt / timescale`, and `dw = (1.5 v − w + 0.8) dt + noise dB`.
    """

    def drift(t: Tensor, x: Tensor) -> Tensor:
        v, w = x.unbind(1)
        return torch.stack([(v - v**3 - w) / timescale, 1.5 * v - w + 0.8], 1)

    return SDE(drift, torch.tensor([[0.0], [noise]], dtype=torch.float64), "general")


@remembered
def cir(rate: float = 1.0, mean: float = 0.06, noise: float = 0.2) -> SDE:
    """Cox, Ingersoll and Ross: `dx = rate (mean − x) dt + noise √x dB`."""
    return SDE(lambda t, x: rate * (mean - x), lambda t, x: noise * x.sqrt(), "diagonal", domain=(0, None))


@remembered
def ckls() -> SDE:
    """Chan, Karolyi, Longstaff and Sanders: `dx = (a + b x) dt + c xᵈ dB`, with the context (a, b, c, d)."""
    return SDE(lambda t, x, p: p[:, :1] + p[:, 1:2] * x, lambda t, x, p: p[:, 2:3] * x ** p[:, 3:], domain=(0, None))


@remembered
def heston(rate: float = 2.0, mean: float = 0.04, noise: float = 0.2, correlation: float = -0.7) -> SDE:
    """Heston's model of a price, for the state `(log price, variance)`.

    The variance is `cir(rate, mean, noise)`, and its noise has the given `correlation` with that of the price.
    """
    mixing = ((1.0, 0.0), (noise * correlation, noise * (1 - correlation**2) ** 0.5))

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return torch.stack([-x[:, 1] / 2, rate * (mean - x[:, 1])], 1)

    root = torch.tensor(mixing, dtype=torch.float64)
    return SDE(drift, lambda t, x: x[:, 1, None, None].sqrt() * kept_like(root, x), "general", domain=[None, (0, None)])


@remembered
def jacobi(a: float = 3.0, b: float = 5.0) -> SDE:
    """An allele's frequency under mutation and drift: `dx = (a − (a + b) x) dt / 2 + √(x − x²) dB`.

    It stays in [0, 1], and tends to Beta(a, b).
    """
    return SDE(lambda t, x: (a - (a + b) * x) / 2, lambda t, x: (x - x * x).sqrt(), "diagonal", domain=(0, 1))


def _reactions(changes: list[list[float]], rates: Callable[[Tensor], list[Tensor]]) -> SDE:
    """The chemical Langevin equation: reaction k adds `changes[k]` at the rate `rates(x)[k]`."""
    stoichiometry = torch.tensor(changes, dtype=torch.float64)
    return SDE(
        lambda t, x: torch.stack(rates(x), 1) @ kept_like(stoichiometry, x),
        lambda t, x: torch.stack(rates(x), 1).sqrt()[:, None] * kept_like(stoichiometry, x).T,
        "general",
        domain=(0, None),
    )


@remembered
def sir(infection: float = 2.0, recovery: float = 0.5, population: float = 1000.0) -> SDE:
    """An epidemic, in counts `(S, I)` of the susceptible and the infected. The recovered are the rest.

    Infections occur at the rate `infection S I / population`, and recoveries at the rate `recovery I`.
    """
    return _reactions([[-1, 1], [0, -1]], lambda x: [infection / population * x[:, 0] * x[:, 1], recovery * x[:, 1]])


@remembered
def gene_expression(transcription: float = 50.0, translation: float = 2.0, decay: float = 0.5) -> SDE:
    """Counts `(m, p)` of mRNA and protein: four reactions, and so four noises, for two coordinates.

    mRNA is made at the rate `transcription` and lost at the rate m; protein at the rates `translation m` and `decay p`.
    """
    return _reactions(
        [[1, 0], [-1, 0], [0, 1], [0, -1]],
        lambda x: [torch.full_like(x[:, 0], transcription), x[:, 0], translation * x[:, 0], decay * x[:, 1]],
    )


@remembered
def switch(noise: float = 0.1**0.5) -> SDE:
    """Two genes, each of which promotes itself and represses the other, under additive noise of the size `noise`."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        active = x**4 / (2**-4 + x**4)
        return active + 1 - active.flip(1) - x

    return SDE(drift, noise)


@remembered
def mueller_brown(noise: float = 5.0, scale: float = 1.0) -> SDE:
    """Overdamped motion on `scale` times the Müller-Brown surface, a test of transition paths in two dimensions.

    The noise is additive, of the size `noise`. At a scale of 1 it needs dt of about 2e-5.
    """
    # For each of its four Gaussians: the height, the centre, and the coefficients of u², uv and v².
    terms = torch.tensor(
        [
            [-200, 1, 0, -1, 0, -10],
            [-100, 0, 0.5, -1, 0, -10],
            [-170, -0.5, 1.5, -6.5, 11, -6.5],
            [15, -1, 1, 0.7, 0.6, 0.7],
        ],
        dtype=torch.float64,
    ).T

    def drift(t: Tensor, x: Tensor) -> Tensor:
        height, x_0, y_0, a, b, c = kept_like(terms, x).unbind()
        u = x[:, :1] - x_0
        v = x[:, 1:] - y_0
        energy = scale * height * (a * u * u + b * u * v + c * v * v).exp()
        return -torch.stack([(energy * (2 * a * u + b * v)).sum(1), (energy * (b * u + 2 * c * v)).sum(1)], 1)

    return SDE(drift, noise)
