higuchi_dimension:
  _target_: doa_torch.nn.HiguchiDimension
  k_max: 10  # samples
