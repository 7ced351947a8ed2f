# @package _global_
# To T = 30, where ν stays bounded only if α outruns the contraction.
defaults:
  - lorenz96_multiplicative
  - override /alpha: constant

study:
  T: 30.0
  paths: 1000
