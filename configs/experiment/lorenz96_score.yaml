# @package _global_
# Learns the score of a given SDE from one start point, with no data set.
defaults:
  - override /data: point
  - override /process: lorenz96
  - override /network: wide_mlp

samples: 3000
metrics: [stein]
objective: stein_matrix
training:
  reuse: 50
  lr: 0.002
