tespar_s:
  _target_: doa_torch.nn.Tespar
  matrix: s
  n_symbols: 32
  max_shape: 0  # above 0, the alphabet uses S too
  log: true
  normalize: true
  learn: true  # false: the fixed alphabet
