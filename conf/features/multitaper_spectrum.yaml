multitaper_spectrum:
  _target_: doa_torch.nn.MultitaperSpectrum
  bandwidth: 2.0  # Hz
