suppression_ratio:
  _target_: doa_torch.nn.SuppressionRatio
  threshold: 5.0  # microvolts
  duration_s: 0.5
