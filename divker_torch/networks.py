"""Score networks.

A network is any module with `forward(t, x)`, or `forward(t, x, label)` for labelled data, that returns a tensor like x.
For a batch of B, the time `t` is `(B,)` and runs from 0 to 1. The state `x` is `(B, *shape)`; it and the output are of
about unit size. The `label` is `(B,)` and counts from 0, with the value `classes` for "no label". Under `given=` it
is `(B, given)` instead: features of about unit size, which are all 0 for no condition. A constructor that takes
`shape`, `classes` or `given` is given them.
"""

from divker_torch.diffusion.networks.mlp import MLP
from divker_torch.diffusion.networks.unet import UNet

__all__ = ["MLP", "UNet"]
