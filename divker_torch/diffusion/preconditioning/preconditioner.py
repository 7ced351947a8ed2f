"""The change of variables between a score and a network's output, so that the output is small and of unit scale:

    score = Σ⁻ᵀ Wᵀ (output + baseline)      or, for noise that cannot be divided by,      Wᵀ (output + baseline)

`baseline` is a first guess at the score, and W the inverse of the scale on which the density varies. Both depend on
(t, x) alone. So a squared error on the output is a weighted one on the score, and the score still minimises it.
"""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from divker_torch.diffusion.preconditioning.moments import times
from divker_torch.systems.noise import Noise


@dataclass(frozen=True)
class Preconditioner:
    """At one time, and one batch of states `(B, M)`."""

    input: Tensor  # what the network sees of the states
    progress: Tensor  # and of the time: a number in (0, 1] for each state
    W: Tensor  # a number, a diagonal, or a lower-triangular matrix
    noise: Noise
    sigma: Tensor
    by_noise: bool = True  # whether the score is measured as Σᵀ score
    baseline: Tensor = field(default_factory=lambda: torch.zeros(()))

    def around(self, reference: Tensor) -> "Preconditioner":
        """The same with this score as the first guess."""
        return replace(self, baseline=self.scaled(reference))

    def score(self, output: Tensor) -> Tensor:
        return self.unscaled(output + self.baseline)

    def output(self, score: Tensor) -> Tensor:
        """The inverse of `score`."""
        return self.scaled(score) - self.baseline

    def unscaled(self, v: Tensor) -> Tensor:
        """From the output's units to the score's."""
        return self.noise.solve_transposed(self.sigma, times(v, self.W)) if self.by_noise else times(v, self.W)

    def scaled(self, score: Tensor) -> Tensor:
        """The inverse of `unscaled`."""
        v = self.noise.apply_transposed(self.sigma, score) if self.by_noise else score
        return torch.linalg.solve_triangular(self.W, v, upper=False, left=False) if self.W.ndim == 2 else v / self.W

    def along_noise(self, output: Tensor) -> Tensor:
        """`Σᵀ score(output)`, with no division by Σ."""
        v = times(output + self.baseline, self.W)
        return v if self.by_noise else self.noise.apply_transposed(self.sigma, v)

    def displacement(self, increment: Tensor) -> Tensor:
        """The move `Σ increment`, in the lengths that belong to the output's units."""
        return times(increment if self.by_noise else self.noise.apply(self.sigma, increment), self.W.t())
