"""Score networks."""

from divker_torch.generative.networks import MLP, UNet

__all__ = ["MLP", "UNet"]
