# @package _global_
# Your own images: data.path=my_folder
defaults:
  - mnist
  - override /data: images

guidance: 1.0
metrics: [nearest, sliced_wasserstein]
