blocked:
  _target_: doa_torch.protocols.Blocked
  n_blocks: 5
