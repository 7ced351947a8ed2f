# @package _global_
# A density on the sphere: the world's cities. It needs the extra `globe`.
defaults:
  - table
  - override /data: cities
  - override /process: spherical

process:
  degrees: true
