# @package _global_
# A baseline for networks: BIS from the index's features of each window, with no smoothing and no copies.
defaults:
  - depth_index
  - override /model: tcn

windows:
  smoothing: 1
robust: false
augment_hours: 0
