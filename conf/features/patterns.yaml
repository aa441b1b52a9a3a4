patterns:
  _target_: doa_torch.nn.PatternDistribution
  order: 3
  delay: 1
