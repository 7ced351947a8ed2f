# @package _global_
# 1,797 real 8×8 images under multiplicative noise.
defaults:
  - override /data: digits
  - override /network: unet  # an MLP fitted to so few images blends them, and its samples vary too little

holdout: 360
samples: 10000  # with 2,000, even copies of the training images would get a Fréchet ratio of 1.14
metrics: [frechet, classifier, nearest, sliced_wasserstein]
objective: frechet_ratio
network:
  channels: [24, 48]
process:
  steps: 64  # fewer steps pay for more paths, so that a minibatch sees more different images
sampler:
  steps: 47
trainer:
  max_steps: 4300
training:
  batch_size: 128
  paths: 2048
  reuse: 150
  lr: 0.007
  decay_after: 2000
