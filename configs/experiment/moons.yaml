# @package _global_
# The demo.
defaults:
  - override /data: moons

early_stopping: false
trainer:
  max_steps: 3000
training:  # quicker than the defaults for fine detail
  batch_size: 512
  lr: 0.003
  decay_after: 1000
  average_over: 0.1
