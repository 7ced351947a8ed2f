"""Densities of rotations and poses that are known in closed form. Quaternions are `(x, y, z, w)`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

_TURNS = 2  # of the sum over images, on each side


def heat_log_density(q: Tensor, centre: Tensor, variance: float | Tensor) -> Tensor:
    """Of Brownian motion that has gathered this `variance` of the angle about each axis, against the volume 8π²."""
    centre = centre.to(q).expand_as(q)
    cosine = (q * centre).sum(-1, keepdim=True)
    angle = 2 * torch.atan2((q - cosine * centre).norm(dim=-1, keepdim=True).clamp(min=1e-12), cosine.abs())
    k = torch.arange(-_TURNS, _TURNS + 1).to(q)
    around = angle + math.tau * k
    images = (1 - 2 * (k % 2)) * around * (-(around**2 - angle**2) / (2 * variance)).exp()
    shape = (images.sum(-1, keepdim=True) / (2 * (angle / 2).sin())).log() - angle**2 / (2 * variance)
    return (shape + variance / 8 - 1.5 * torch.as_tensor(math.tau * variance).log())[..., 0]


def heat_sample(centres: Tensor, variance: float, generator: torch.Generator) -> Tensor:
    """One from each of the `centres`, by inverting the distribution function of the angle."""
    grid = torch.linspace(0, min(math.pi, 10 * variance**0.5), 4001, dtype=torch.float64)
    middles = (grid[1:] + grid[:-1]) / 2
    turned = torch.stack([(middles / 2).sin(), 0 * middles, 0 * middles, (middles / 2).cos()], 1)
    mass = heat_log_density(turned, torch.tensor([0, 0, 0, 1.0]), variance).exp() * (middles / 2).sin() ** 2
    uniform = torch.rand(2, len(centres), generator=generator, dtype=torch.float64)
    angle = (grid[torch.searchsorted(mass.cumsum(0) / mass.sum(), uniform[0])] + uniform[1] * grid[1])[:, None]
    z = torch.randn(centres.shape, generator=generator, dtype=torch.float64)
    return (angle / 2).cos() * centres + (angle / 2).sin() * normalize(z - centres * (z * centres).sum(1, True))


class RotationMixture:
    """Four heat kernels. One lies where `w = 0`, at the seam of the usual signs."""

    centres = normalize(torch.tensor([[0, 0, 0, 1.0], [1, 1, 0, 0], [1, -1, 2, 1], [0, 1, -1, 1]]).double())
    variances = (0.04, 0.09, 0.02, 0.25)
    weights = torch.tensor([0.3, 0.3, 0.15, 0.25]).double()

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        part = torch.multinomial(self.weights, n, True, generator=generator)
        pairs = zip(self.centres, self.variances, strict=True)
        return torch.stack([heat_sample(centre.expand(n, 4), v, generator) for centre, v in pairs])[part, range(n)]

    def log_prob(self, q: Tensor, added: float | Tensor = 0.0) -> Tensor:
        """After Brownian motion has `added` to each variance."""
        pairs = zip(self.centres, self.variances, strict=True)
        parts = torch.stack([heat_log_density(q, centre, v + added) for centre, v in pairs], 1)
        return (parts + self.weights.log()).logsumexp(1)


class PoseMixture:
    """Those rotations, each with a position that is scattered about the tip of its own z axis."""

    rotations = RotationMixture()
    arm = 3.0
    scatter = 0.4

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        q = self.rotations.draw(n, generator)
        return torch.cat([q, self._tip(q) + self.scatter * torch.randn(n, 3, generator=generator)], 1)

    def log_prob(self, x: Tensor) -> Tensor:
        q, position = x.split([4, 3], 1)
        normal = torch.distributions.Normal(self._tip(q), self.scatter)
        return self.rotations.log_prob(q) + normal.log_prob(position).sum(1)

    def _tip(self, q: Tensor) -> Tensor:
        x, y, z, w = q.unbind(1)
        return self.arm * torch.stack([2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y)], 1)
