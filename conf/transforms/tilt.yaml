tilt:
  _target_: doa_torch.transforms.SpectralTilt
  most_db: 1.5  # an octave
