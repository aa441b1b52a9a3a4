# None of these depends on gain, or on anything above 44 Hz.
spectral_shape:
  _target_: doa_torch.nn.SpectralShape
  bands: [[0.5, 2], [2, 4], [4, 6], [6, 8], [8, 10], [10, 12], [12, 15], [15, 18], [18, 22], [22, 26], [26, 30], [30, 36], [36, 44]]
multiscale_pe:
  _target_: doa_torch.nn.MultiscalePermutationEntropy
  scales: [1, 2, 4]
weighted_pe:
  _target_: doa_torch.nn.WeightedPermutationEntropy
tespar_s:
  _target_: doa_torch.nn.Tespar
  n_symbols: 6
