# @package _global_
# Raters against themselves, each other and the model.
defaults:
  - moca2009
  - override /data: simulated_raters

study:
  _target_: doa_torch.studies.raters.raters
