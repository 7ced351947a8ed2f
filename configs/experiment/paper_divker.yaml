# @package _global_
# The divergence-kernel formula on the paper's 1-D system, with α = 10.
defaults:
  - override /alpha: constant

study:
  _target_: divker_torch.commands.studies.Bins
  system:
    _target_: divker_torch.examples.cubic
    noise: 0.5
    bump: 1.0
  times: [3.0]
  dt: 0.002
  scheme: expanded # the paper's Euler chain; or split
  tolerance: null  # for dt=null with scheme=split
  paths: 50000
  initial_score: true
  formula: divergence-kernel
