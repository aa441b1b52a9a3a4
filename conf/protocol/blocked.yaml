blocked:
  _target_: doa_torch.protocols.splitters.Blocked
  n_blocks: 5
