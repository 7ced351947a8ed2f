# @package _global_
# Learns the score of a given SDE from one start point, with no data set.
defaults:
  - override /data: point
  - override /process: lorenz96
  - override /network: wide_mlp

samples: 3000
metrics: [stein]
objective: stein_matrix
early_stopping: false
trainer:
  max_steps: 4000
training:  # the error falls with the number of paths that the weight average has seen
  paths: 8192
  reuse: 100
  lr: 0.001
  decay_after: 300
  average_over: 0.4
