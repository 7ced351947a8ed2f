# @package _global_
# A class-conditional U-Net under multiplicative noise.
defaults:
  - override /data: mnist
  - override /network: unet

samples: 200
guidance: 2.0
metrics: [classifier, nearest, sliced_wasserstein]
process:
  T: 5.0  # at 4 the paths still remember their class
trainer:
  max_steps: 3000
training:
  batch_size: 64
  paths: 128
  reuse: 50
  lr: 0.002
