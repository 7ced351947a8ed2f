# @package _global_
# 1,797 real 8×8 images under multiplicative noise.
defaults:
  - override /data: digits
  - override /network: wide_mlp

holdout: 360
samples: 2000
metrics: [frechet, classifier, nearest, two_sample, sliced_wasserstein, likelihood]
objective: frechet_ratio
trainer:
  max_steps: 12000
training:
  lr: 0.002
