# @package _global_
# The demo.
defaults:
  - override /data: moons
