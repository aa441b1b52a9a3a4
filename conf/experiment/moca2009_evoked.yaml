# @package _global_
# Responses to clicks, averaged over each segment's clean trials.
defaults:
  - moca2009
  - override /data: simulated_clicks

study:
  _target_: doa_torch.studies.evoked.evoked
  marker: click
  trial_s: 0.11
  bands: [[0.5, 600], [100, 600]]
  limit_uv: 25000
  limit_sd: 4
  min_trials: 600
