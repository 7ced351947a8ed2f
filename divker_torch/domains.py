"""State spaces for `SDE(..., domain=)`. A list has a `Reflecting`, a `Periodic` or None for each coordinate."""

from divker_torch.systems.box import Periodic, Reflecting
from divker_torch.systems.sphere import Sphere

__all__ = ["Periodic", "Reflecting", "Sphere"]
