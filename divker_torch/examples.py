"""Ready-made systems."""

from divker_torch.systems.examples import cubic, double_well, lorenz96, relaxation, ring

__all__ = ["cubic", "double_well", "lorenz96", "relaxation", "ring"]
