"""Critically damped Langevin dynamics."""

from collections.abc import Sequence

import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.diffusion.processes.base import ForwardProcess, normal_log_prob
from divker_torch.diffusion.processes.coordinates import Coordinates
from divker_torch.solvers.randomness import normal_like
from divker_torch.systems.flat import FlatSDE

_START_SPEED = 0.2  # Dockhorn et al.'s; faster starts blur fine detail before the noise can tell of it


class _WithVelocities(Coordinates):
    hidden = True

    def shape(self, shape: Sequence[int]) -> list[int]:
        return [2 * shape[0], *shape[1:]]

    def states(self, rows: Tensor, generator: torch.Generator | None) -> Tensor:
        return torch.cat([rows, _START_SPEED * normal_like(rows, generator)], 1)

    def rows(self, x: Tensor) -> Tensor:
        return x.chunk(2, 1)[0]

    def log_slope(self, rows: Tensor, x: Tensor) -> Tensor:
        return -normal_log_prob(x.chunk(2, 1)[1], _START_SPEED)


class Underdamped(ForwardProcess):
    """Each column x gets a velocity v, and only that is noisy: `dx = v dt`, `dv = −(x + 2v) dt + 2 dB`.

    This is the critically damped Langevin diffusion of Dockhorn et al. (ICLR 2022), with the prior `N(0, I)`. Samples
    have no velocities. `log_prob` is a lower bound, and there is no `score`.

    Args:
        T, steps, power: as for `ForwardProcess`.
    """

    noise = "diagonal"

    def __init__(self, T: float = 7.0, steps: int = 128, power: float = 2.0) -> None:
        super().__init__(T, steps, power)
        self.coordinates = _WithVelocities()

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        position, velocity = x.chunk(2, 1)
        return torch.cat([velocity, -position - 2 * velocity], 1)

    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        half = x.chunk(2, 1)[0]
        return torch.cat([torch.zeros_like(half), torch.full_like(half, 2)], 1)

    def sample_prior(self, like: Tensor, generator: torch.Generator | None) -> Tensor:
        return normal_like(like, generator)

    def prior_log_prob(self, x: Tensor) -> Tensor:
        return normal_log_prob(x)

    def standardise(self, t: Tensor, x: Tensor) -> Tensor:
        return _times(torch.linalg.cholesky(_covariance(t, 1.0)).inverse(), x)

    def reference_score(self, t: Tensor, x: Tensor) -> Tensor:
        return _times(-_covariance(t, 1.0).inverse(), x)

    def gathered_noise(self, t: Tensor, x: Tensor) -> Tensor:
        return moved_like(_covariance(t, 0.0).inverse().diag().rsqrt(), x).repeat_interleave(x.shape[1] // 2)

    def noised(self, t: Tensor, x0: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The start's velocity is drawn anew, so that it is averaged out of the score."""
        root = torch.linalg.cholesky(_covariance(t, 0.0))
        return _times(_flow(t) * torch.tensor([1, 0]), x0) + _times(root, noise), _times(-root.inverse().T, noise)

    def denoised(self, system: FlatSDE, t: Tensor, x: Tensor, score: Tensor) -> tuple[Tensor, Tensor]:
        mean = _flow(t)[:, 0]
        covariance = _covariance(t, 0.0)
        weights = torch.linalg.solve(covariance, mean)
        information = weights @ mean
        estimate = _times((weights / information).expand(2, 2), x) + _times((mean / information).expand(2, 2), score)
        return estimate, moved_like(1 / (1 + information), x)


def _flow(t: Tensor) -> Tensor:
    """The matrix that takes `(x, v)` at the start to their mean at the time t."""
    s = float(t)
    return torch.tensor([[1 + s, s], [-s, 1 - s]], dtype=torch.float64) * torch.tensor(-s, dtype=torch.float64).exp()


def _covariance(t: Tensor, variance: float) -> Tensor:
    """Of `(x, v)` at the time t, if x starts with that variance. Gamma functions spare it any cancellation."""
    orders = torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)
    a, b, c = map(float, torch.special.gammainc(orders, torch.full_like(orders, 2 * float(t))))
    gathered = orders.new_tensor([[c, b - c], [b - c, 2 * (a - b) + c]])
    flow = _flow(t)
    return gathered + flow * orders.new_tensor([variance, _START_SPEED**2]) @ flow.T


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    """A 2 × 2 matrix, applied to each pair of a position and its velocity."""
    position, velocity = x.chunk(2, 1)
    # Inside torch.func, older versions of torch fail on `tolist`.
    return torch.cat([float(a) * position + float(b) * velocity for a, b in matrix], 1)
