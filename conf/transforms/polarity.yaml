polarity:
  _target_: doa_torch.transforms.Polarity
