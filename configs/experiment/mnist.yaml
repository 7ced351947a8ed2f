# @package _global_
# A class-conditional U-Net under multiplicative noise.
defaults:
  - override /data: mnist
  - override /network: unet

samples: 200
guidance: 2.0
metrics: [classifier, nearest, sliced_wasserstein]
objective: sliced_wasserstein  # a likelihood of so many pixels is slow and noisy
process:
  T: 5.0  # at 4 the paths still remember their class
