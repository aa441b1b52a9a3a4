# @package _global_
# BIS from the index's features, on unseen patients. Sweep the model and the seed; the folds stay.
defaults:
  - depth_index
  - override /features: depth_index
  - override /protocol: five_folds

robust: false
augment_hours: 0
alarm:
  blocks: null
split_seed: 0
report: false
refit: false
