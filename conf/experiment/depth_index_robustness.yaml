# @package _global_
# The index of unseen patients under other gains, rates, hum and filters, and the alarm's delay.
defaults:
  - depth_index

study:
  _target_: doa_torch.studies.robustness.robustness
