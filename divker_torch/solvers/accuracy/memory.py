"""Remembers the latest choice of steps, for calls that are like the one before."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from torch import Tensor

from divker_torch.solvers.accuracy.breaks import Breaks
from divker_torch.solvers.accuracy.choice import Steps


@dataclass
class StepMemory:
    taken: Steps | None = None  # by the latest call, whether chosen or given
    chosen: Steps | None = None
    request: Hashable = None  # what they were chosen for: the times, the tolerance and the scheme
    cause: Hashable = None  # and the coefficients' constants and breaks
    record: dict[str, Tensor] = field(default_factory=dict)  # of the system and the start points
    breaks: tuple[Hashable, Breaks] | None = None  # the latest that were found, after what they depend on
