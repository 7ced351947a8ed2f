# @package _global_
# Searches a constant α. Needs the optuna extra.
defaults:
  - override /hydra/sweeper: optuna
  - override /alpha: constant

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      alpha.value: tag(log, interval(1.0, 100.0))
