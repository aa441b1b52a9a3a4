sample_entropy:
  _target_: doa_torch.nn.SampleEntropy
  order: 2
  tolerance: 0.2  # a share of the window's standard deviation
