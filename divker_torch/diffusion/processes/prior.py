"""A prior that is fitted to the ends of a user's forward paths, in their own state space."""

import math

import torch
from torch import Tensor
from torch.distributions import Beta
from torch.nn.functional import normalize

from divker_torch.devices import moved_like
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.solvers.randomness import private_global_generator, seeded
from divker_torch.systems.box import Box, Side
from divker_torch.systems.spaces import StateSpace
from divker_torch.systems.sphere import Sphere

_PARTS, _ROWS_A_PARAMETER = 8, 40  # the second keeps the fit's sampling error near 0.01 nats
_ITERATIONS = 40
_PERIODS, _WIDEST = 2, 0.6  # on each side, over which a Gaussian is summed; and its largest width, in periods


class FittedPrior(FittedModule):
    """A mixture. Its parts are Gaussians, folded at walls and wrapped round circles; or on a sphere, bumps of the form
    `(1 + centre·x)^κ` (De Cao and Aziz, 2020). It works in float64 on the CPU."""

    on_cpu = ("logits", "centres", "log_widths")

    def __init__(self, space: StateSpace) -> None:
        super().__init__()
        self.space = space if isinstance(space, Box | Sphere) else Box([Side()])
        self.expect(*self.on_cpu)

    def fit(self, x: Tensor) -> None:
        """By maximum likelihood, from parts at some of the rows."""
        x = x.cpu().double()
        parts, M = max(1, min(_PARTS, len(x) // (_ROWS_A_PARAMETER * (2 * x.shape[1] + 1)))), x.shape[1]
        spread = self.space.moments(x)[1][:M]
        free = [x.new_zeros(shape, requires_grad=True) for shape in ((parts,), (parts, M), (parts, M))]
        optimiser = torch.optim.LBFGS(free, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            self.logits, self.centres, self.log_widths = free[0], x[:parts] + spread * free[1], spread.log() + free[2]
            value = -self.log_prob(x).mean()
            value.backward()
            return value

        with torch.inference_mode(False), torch.enable_grad():
            optimiser.step(loss)
            loss()  # the last trial of a line search need not be the one that was kept
        for name in self.on_cpu:
            setattr(self, name, getattr(self, name).detach())

    def log_prob(self, x: Tensor) -> Tensor:
        y = x.cpu().double()[:, None]
        of_parts = self._on_sphere(y) if isinstance(self.space, Sphere) else self._in_box(self.space, y)
        return moved_like((of_parts + self.logits.log_softmax(0)).logsumexp(1), x)

    def sample(self, like: Tensor, seed: int) -> Tensor:
        generator = seeded(seed)
        part = torch.multinomial(self.logits.softmax(0), len(like), replacement=True, generator=generator)
        centre, z = self.centres[part], torch.randn(like.shape, generator=generator, dtype=torch.float64)
        if isinstance(self.space, Box):
            return self.space.end_step(moved_like(centre + self._widths(self.space)[part] * z, like))
        half, centre = torch.tensor((like.shape[1] - 1) / 2).double(), normalize(centre)
        with private_global_generator(torch.device("cpu"), seed):
            drop = 2 * Beta(half, half + self._concentrations()[part]).sample()[:, None]  # 1 − centre·x
        across = normalize(z - centre * (centre * z).sum(1, keepdim=True))
        return moved_like((1 - drop) * centre + (drop * (2 - drop)).sqrt() * across, like)

    def _widths(self, box: Box) -> Tensor:
        return (self.log_widths.neg().mul(2).exp() + (box.like(self.centres).frequency / _WIDEST) ** 2).rsqrt()

    def _in_box(self, box: Box, x: Tensor) -> Tensor:
        sides, widths = box.like(self.centres), self._widths(box)
        wall = torch.where(sides.low_wall.isfinite(), sides.low_wall, sides.high_wall)
        images = [(x, torch.tensor(True)), (2 * wall.nan_to_num(0, 0, 0) - x, wall.isfinite())][: 1 + box.has_walls]
        terms = []
        for image, exists in images:
            offset = image - self.centres
            offset = offset - sides.period * (offset * sides.frequency).round()
            for k in range(-_PERIODS, _PERIODS + 1) if sides.period.any() else (0,):
                term = ((offset + k * sides.period) / widths).square() / -2
                terms.append(term.where(exists & ((sides.period > 0) | (k == 0)), -math.inf))
        return (torch.stack(terms).logsumexp(0) - widths.log() - math.log(math.tau) / 2).sum(2)

    def _concentrations(self) -> Tensor:
        return 2 * (-2 * self.log_widths.mean(1)).exp()

    def _on_sphere(self, x: Tensor) -> Tensor:
        half, kappa = (x.shape[2] - 1) / 2, self._concentrations()
        cosine = (normalize(x, dim=2) * normalize(self.centres)).sum(2)
        log_area = half * math.log(4 * math.pi) + (half + kappa).lgamma() - (2 * half + kappa).lgamma()
        return kappa * ((1 + cosine) / 2).clamp(min=1e-300).log() - log_area
