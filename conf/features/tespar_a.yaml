tespar_a:
  _target_: doa_torch.nn.Tespar
  matrix: a
  n_symbols: 32
  lag: 1
  max_shape: 0  # above 0, the alphabet uses S too
  log: true
  normalize: true
  learn: true  # false: the fixed alphabet
