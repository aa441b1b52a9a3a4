# None of these depends on anything above 47 Hz, and only the last on gain.
spectral_shape:
  _target_: doa_torch.nn.SpectralShape
  bands: [[0.5, 1], [1, 2], [2, 3], [3, 4], [4, 6], [6, 8], [8, 9], [9, 10], [10, 11], [11, 12], [12, 13.5], [13.5, 15],
          [15, 18], [18, 22], [22, 26], [26, 30], [30, 35], [35, 40], [40, 45], [45, 47]]
  floor: 3
spectral_edge:
  _target_: doa_torch.nn.SpectralEdge
  band: [0.5, 45]
multiscale_pe:
  _target_: doa_torch.nn.MultiscalePermutationEntropy
  scales: [1, 2, 4]
weighted_pe:
  _target_: doa_torch.nn.WeightedPermutationEntropy
tespar_s:
  _target_: doa_torch.nn.Tespar
  n_symbols: 6
spikiness:
  _target_: doa_torch.nn.Spikiness
band_powers:  # anaesthesia is often much larger than waking EEG of the same shape
  _target_: doa_torch.nn.BandPowers
  bands: [[1, 4], [4, 8], [8, 13], [13, 20], [20, 30]]
  log: true
