"""What a network can be regressed on, by the names that configs and checkpoints hold."""

from divker_torch.diffusion.targets import ClosedForm, Denoising, DivergenceKernel, Sliced

__all__ = ["ClosedForm", "Denoising", "DivergenceKernel", "Sliced"]
