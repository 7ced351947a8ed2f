# @package _global_
# The demo.
defaults:
  - override /data: moons

trainer:
  max_steps: 3000
