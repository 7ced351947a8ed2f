# @package _global_
# Unequal, well-separated modes.
defaults:
  - override /data: mixture
  - override /process: mixture

samples: 10000
metrics: [mode_weights, sliced_wasserstein, two_sample, likelihood, score_error]
early_stopping: false
trainer:
  max_steps: 2000
training:  # quicker than the defaults for fine detail
  batch_size: 512
  lr: 0.003
  decay_after: 1000
  average_over: 0.1
