approximate_entropy:
  _target_: doa_torch.nn.ApproximateEntropy
  order: 2
  tolerance: 0.2  # a share of the window's standard deviation
