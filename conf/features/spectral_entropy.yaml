spectral_entropy:
  _target_: doa_torch.nn.SpectralEntropy
  band: [0.5, 47]
