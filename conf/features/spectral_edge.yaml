spectral_edge:
  _target_: doa_torch.nn.SpectralEdge
  share: 0.95
  band: [0.5, 47]
