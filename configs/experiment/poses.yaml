# @package _global_
# A density of poses, each a rotation and a position: frames along a knot.
defaults:
  - table
  - override /data: poses
  - override /process: brownian

process:
  domain: [rotation, null, null, null]
