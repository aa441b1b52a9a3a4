mask_time:
  _target_: doa_torch.transforms.MaskTime
  most: 0.2  # a share of the context, or of the window
