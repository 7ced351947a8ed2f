# @package _global_
# Unequal, well-separated modes.
defaults:
  - override /data: mixture
  - override /process: mixture

samples: 10000
metrics: [mode_weights, sliced_wasserstein, two_sample, likelihood, score_error]
trainer:
  max_steps: 2000
