"""What a solver is given."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from divker_torch.paths.randomness import NoiseStream
from divker_torch.estimator.monitor import Watch
from divker_torch.recursion.step import Step


@dataclass(frozen=True)
class Chunk:
    """Some paths, and all that a solver needs to advance them."""

    step: Step
    advance: Callable[..., tuple[Tensor, ...]]  # `step`, possibly traced or compiled
    clocks: Tensor
    coefficients: Tensor
    x: Tensor
    nu: Tensor
    context: tuple[Tensor, ...]  # none or one, flat
    noise: NoiseStream
    stops: list[int]  # the numbers of steps after which the state is wanted
    watch: Watch
