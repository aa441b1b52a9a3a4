median_frequency:
  _target_: doa_torch.nn.MedianFrequency
  band: [0.5, 47]
