# @package _global_
# A density on a torus of two angles: beads on a knot.
defaults:
  - table
  - override /data: knot
  - override /process: torus

trainer:
  max_steps: 6000  # the default of 2,000 leaves more samples between the ridges
