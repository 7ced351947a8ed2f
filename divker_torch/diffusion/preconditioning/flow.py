"""The change of variables for a network that corrects a first guess v₀ at the probability flow's velocity:

    v = F − (D s + ∇·D) / 2 = v₀ − speed · output

It is affine in the score s, so the output for a score sample ν has the true one as its conditional mean. Nothing is
divided by the noise, which may therefore have any rank, and may conserve anything.
"""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from divker_torch.errors import DivkerError
from divker_torch.systems.flat import FlatSDE


@dataclass(frozen=True)
class FlowPreconditioner:
    """At one time `t`, and one batch of states `x`, `(B, M)`."""

    input: Tensor  # what the network sees of the states
    progress: Tensor  # and of the time: a number in (0, 1] for each state
    guess: Tensor  # v₀
    speed: Tensor
    system: FlatSDE
    t: Tensor
    x: Tensor

    def velocity(self, output: Tensor) -> Tensor:
        return self.guess - self.speed * output

    def output(self, score: Tensor) -> Tensor:
        return self.scaled(score) + (self.guess - self._with_no_score()) / self.speed

    def score(self, output: Tensor) -> Tensor:
        """The inverse of `output`."""
        if not self.system.invertible:
            raise DivkerError(
                "Expected noise in every direction for impute, but this model's SDE has degenerate noise. Try a model "
                "that is given the known columns, or the process Underdamped."
            )
        noise = self.system.noise
        sigma = self.system.sigma(self.t, self.x)
        return noise.solve_transposed(sigma, noise.solve(sigma, 2 * (self._with_no_score() - self.velocity(output))))

    def scaled(self, score: Tensor) -> Tensor:
        """The part of the output that is linear in the score."""
        return self.system.noise.apply_D(self.system.sigma(self.t, self.x), score) / (2 * self.speed)

    def _with_no_score(self) -> Tensor:
        system = self.system
        F = self.system.F(self.t, self.x)
        return F if system.additive else F - system.noise.div_D(partial(system.sigma, self.t), self.x) / 2
