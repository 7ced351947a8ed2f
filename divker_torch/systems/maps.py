"""Random maps in discrete time."""

from collections.abc import Callable

from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from divker_torch.errors import DivkerError
from divker_torch.systems.sde import SDE


class RandomMap(nn.Module):
    """A random dynamical system in discrete time, `x' = f(x) + σ(x) b`, with the noise b drawn anew on each step.

    Args:
        f: a function `x -> f(x)`, both of shape `(B, *event)` for a batch of B states.
        sigma: a number, or a function `x -> σ(x)`, shaped as the diffusion of an `SDE`.
        noise_density: the law of b, smooth and positive everywhere: of one coordinate, or of a whole state.
        noise: `"isotropic"`, `"diagonal"` or `"general"`, as for `SDE`.
    """

    def __init__(
        self,
        f: Callable[[Tensor], Tensor],
        sigma: Callable[[Tensor], Tensor] | float,
        noise_density: Distribution,
        noise: str = "isotropic",
    ) -> None:
        super().__init__()
        support = getattr(noise_density, "support", None)
        while isinstance(support, constraints.independent | constraints.MixtureSameFamilyConstraint):
            support = support.base_constraint
        if support is not constraints.real:
            raise DivkerError(
                "Expected noise_density to be a torch.distributions object over all real numbers, since the kernel "
                f"formula misses a density's edges, but got {noise_density!r}. Try Normal or StudentT."
            )
        self.noise_density = noise_density
        self.coefficients = SDE(_Timeless(f), _Timeless(sigma) if callable(sigma) else sigma, noise)


class _Timeless(nn.Module):
    def __init__(self, fn: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.fn = fn

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.fn(x)
