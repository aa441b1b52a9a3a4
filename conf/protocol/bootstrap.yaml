bootstrap:
  _target_: doa_torch.protocols.Bootstrap
  n_repeats: 50
  test_share: 0.3
