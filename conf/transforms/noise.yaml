noise:
  _target_: doa_torch.transforms.Noise
  most_uv: 2.0  # RMS
