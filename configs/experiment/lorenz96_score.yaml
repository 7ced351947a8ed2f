# @package _global_
# Learns the score of a given SDE from one start point, with no data set.
defaults:
  - override /data: point
  - override /process: lorenz96
  - override /network: wide_mlp

samples: 3000
metrics: [stein]
objective: stein_matrix
process:  # with half the steps, the score comes out 3% too small at T
  steps: 256
  power: 1.0
trainer:
  max_steps: 3000
training:
  paths: 2048
  reuse: 100
  lr: 0.002
