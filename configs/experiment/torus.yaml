# @package _global_
# A density on a torus of two angles: beads on a knot.
defaults:
  - table
  - override /data: knot
  - override /process: torus
