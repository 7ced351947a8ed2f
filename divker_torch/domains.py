"""State spaces for `SDE(..., domain=)` and `fit(..., domain=)`.

A list of them, with None for an unbounded coordinate, describes the state's last axis and repeats along the others.
"""

from divker_torch.systems.box import Periodic, Reflecting
from divker_torch.systems.rotations import Rotations
from divker_torch.systems.sphere import Sphere

__all__ = ["Periodic", "Reflecting", "Rotations", "Sphere"]
