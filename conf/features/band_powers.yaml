band_powers:
  _target_: doa_torch.nn.BandPowers
  bands: [[0.5, 4], [4, 8], [8, 12], [12, 30], [30, 47]]
  relative: false
  log: true
