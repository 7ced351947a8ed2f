# @package _global_
# The paper's Lorenz 96 check, without the initial score.
defaults:
  - override /alpha: zero

study:
  _target_: divker_torch.commands.studies.Response
  system:
    _target_: divker_torch.examples.lorenz96
    width: 1.0
    bump: 1.0
  dimension: 40
  start: 1.0
  T: 0.3
  dt: 0.002
  scheme: expanded  # the paper's Euler chain
  tolerance: null
  paths: 10000
