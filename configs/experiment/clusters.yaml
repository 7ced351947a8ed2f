# @package _global_
# Fine detail: clusters whose widths span a factor of thirty.
defaults:
  - table
  - override /data: clusters
