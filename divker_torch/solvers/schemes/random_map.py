"""The step of a random map, `x' = f(x) + σ(x) b`, as a scheme. The drift stands for f, ΔB for b, and dt is 1."""

from functools import partial

from torch import Tensor
from torch.distributions import Distribution

from divker_torch.errors import SimulationError
from divker_torch.solvers.schemes.base import Move, Scheme, carry_through
from divker_torch.systems.calculus import gradient, linearise
from divker_torch.systems.flat import FlatSDE


class MapStep(Scheme):
    """`density` is the law of b, and `shape` that in which it takes one path's b."""

    def __init__(self, density: Distribution, shape: tuple[int, ...]) -> None:
        self.density = density
        self.shape = shape

    def advance(self, system: FlatSDE, t: Tensor, dt: Tensor, x: Tensor, dB: Tensor) -> Tensor:
        return system.F(t, x) + system.noise.apply(system.sigma(t, x), dB)

    def noise_score(self, move: Move) -> Tensor:
        return gradient(self.density.log_prob, move.dB.unflatten(1, self.shape)).flatten(1)

    def kernel(self, move: Move) -> Tensor:
        return move.system.noise.solve_transposed(move.system.sigma(move.t, move.x), self.noise_score(move))

    def carry(self, move: Move, nu: Tensor) -> Tensor:
        """Unlike a short step of an SDE, a map may reverse orientation, as long as it does so everywhere."""
        carried, sign = carry_through(lambda x: self.advance(move.system, move.t, move.dt, x, move.dB), move.x, nu)
        if sign.min() <= 0 <= sign.max():
            raise SimulationError(
                f"Expected invertible steps, but step {int(move.t) + 1} is not invertible: the determinant of its "
                "Jacobian vanishes or changes sign between paths. Try formula='kernel' if the noise is additive; "
                "otherwise make σ vary less with x."
            )
        return carried


class MapKernelStep(MapStep):
    """The paper's kernel formula, for additive noise and any f."""

    def carry(self, move: Move, nu: Tensor) -> Tensor:
        kernel = self.kernel(move)
        return nu + kernel - linearise(partial(move.system.F, move.t), move.x)[1](kernel)
