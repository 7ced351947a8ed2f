# @package _global_
# 1,797 real 8×8 images under multiplicative noise.
defaults:
  - override /data: digits
  - override /network: wide_mlp

holdout: 360
samples: 4000
metrics: [frechet, classifier, nearest, sliced_wasserstein, likelihood]
objective: frechet_ratio
process:
  steps: 64  # fewer steps pay for more paths, so that a minibatch sees more different images
sampler:
  steps: 400
trainer:
  max_steps: 10000
training:
  batch_size: 256
  paths: 2048
  reuse: 150
  lr: 0.002
