# @package _global_
# The 8×8 digits under the Allen-Cahn equation. The run also draws paths.png.
defaults:
  - digits
  - override /process: custom

process:
  sde:
    _target_: divker_torch.examples.reaction_diffusion
training:
  lr: 0.003
