# @package _global_
# The pure divergence formula: right at T = 0.1, useless at T = 3.
defaults:
  - paper_divker
  - override /alpha: zero

study:
  times: [0.1, 3.0]
