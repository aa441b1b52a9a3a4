# @package _global_
# Five depth classes, by TESPAR and bagged MLPs.
defaults:
  - override /filter: broadband
  - override /features: tespar_s
  - override /model: mlp_ensemble
  - override /protocol: [half_split, cross_subject]

tasks: [depth]
regions: frontal
windows:
  length_s: 100
  smoothing: 1
  tolerance: 0.25
