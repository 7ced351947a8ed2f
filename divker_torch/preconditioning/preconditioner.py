"""The change of variables between scores and what a network sees and gives.

    score = reference + Σ⁻ᵀ output / level

The output is then of about unit size at every time and state. A squared error on it is a squared error on
the score under the weight `level² D`, which depends on (t, x) alone, so the minimiser is still the score.
"""

from torch import Tensor

from divker_torch.processes.base import ForwardProcess
from divker_torch.systems.sde import FlatSDE


class Frame:
    """At one time `t` and a batch of states `x`."""

    def __init__(self, process: ForwardProcess, system: FlatSDE, t: Tensor, x: Tensor) -> None:
        self.noise, self.sigma = system.noise, system.sigma(t, x)
        self.level, self.reference = process.level(t), process.reference_score(t, x)
        self.input = process.standardise(t, x)
        self.progress = process.progress(t).expand(len(x))

    def score(self, output: Tensor) -> Tensor:
        return self.reference + self.noise.solve_transposed(self.sigma, output) / self.level

    def output(self, score: Tensor) -> Tensor:
        return self.level * self.noise.apply_transposed(self.sigma, score - self.reference)
