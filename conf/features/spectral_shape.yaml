spectral_shape:
  _target_: doa_torch.nn.SpectralShape
  bands: [[0.5, 4], [4, 8], [8, 12], [12, 30], [30, 47]]
