# @package _global_
# Six families of band filters.
defaults:
  - moca2009

study:
  _target_: doa_torch.studies.bands.bands
  bands: {delta: [0.5, 4], theta: [4, 8], alpha: [8, 12], beta: [12, 30], gamma: [30, 80], high: [80, 600]}
  n_ensembles: 5
  n_members: 25
