gain:
  _target_: doa_torch.transforms.Gain
  most: 2.0  # the factor lies between this and its inverse
