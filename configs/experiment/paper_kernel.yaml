# @package _global_
# The pure kernel formula under additive noise, with β = t/T.
defaults:
  - paper_divker
  - override /alpha: zero

study:
  system:
    noise: 1.0
    bump: 0.0
  initial_score: false
  formula: kernel
