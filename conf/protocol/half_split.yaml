half_split:
  _target_: doa_torch.protocols.HalfSplit
  test_share: 0.5
