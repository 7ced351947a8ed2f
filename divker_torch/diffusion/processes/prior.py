"""A prior that is fitted to the ends of a user's forward paths, in their own state space."""

import torch
from torch import Tensor

from divker_torch.devices import moved_like
from divker_torch.formats.fitted_state import FittedModule
from divker_torch.solvers.randomness import private_global_generator, seeded
from divker_torch.systems.spaces import StateSpace

_PARTS, _ROWS_A_PARAMETER = 8, 40  # the second keeps the fit's sampling error near 0.01 nats
_ITERATIONS = 40


class FittedPrior(FittedModule):
    """A mixture of the space's own bumps. It works in float64 on the CPU."""

    on_cpu = ("logits", "centres", "log_widths")

    def __init__(self, space: StateSpace) -> None:
        super().__init__()
        self.space = space
        self.expect(*self.on_cpu)

    def fit(self, x: Tensor) -> None:
        """By maximum likelihood, from parts at some of the rows."""
        x = x.cpu().double()
        parts = max(1, min(_PARTS, len(x) // (_ROWS_A_PARAMETER * (2 * x.shape[1] + 1))))
        M = x.shape[1]
        spread = self.space.moments(x)[1][:M]
        free = [x.new_zeros(shape, requires_grad=True) for shape in ((parts,), (parts, M), (parts, M))]
        optimiser = torch.optim.LBFGS(free, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimiser.zero_grad()
            self.logits = free[0]
            self.centres = x[:parts] + spread * free[1]
            self.log_widths = spread.log() + free[2]
            value = -self.log_prob(x).mean()
            value.backward()
            return value

        with torch.inference_mode(False), torch.enable_grad():
            optimiser.step(loss)
            loss()  # the last trial of a line search need not be the one that was kept
        for name in self.on_cpu:
            setattr(self, name, getattr(self, name).detach())

    def log_prob(self, x: Tensor) -> Tensor:
        of_parts = self.space.bump_terms(x.cpu().double(), self.centres, self.log_widths).sum(2)
        return moved_like((of_parts + self.logits.log_softmax(0)).logsumexp(1), x)

    def sample(self, like: Tensor, seed: int) -> Tensor:
        generator = seeded(seed)
        part = torch.multinomial(self.logits.softmax(0), len(like), replacement=True, generator=generator)
        z = torch.randn(like.shape, generator=generator, dtype=torch.float64)
        with private_global_generator(torch.device("cpu"), seed):
            drawn = self.space.bump_sample(self.centres[part], self.log_widths[part], z)
        return self.space.end_step(moved_like(drawn, like))
