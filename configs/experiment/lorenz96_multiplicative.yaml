# @package _global_
# The same check with a σ that varies where the paths are.
defaults:
  - paper_lorenz96

study:
  system:
    width: 15.0
    bump: 3.0
