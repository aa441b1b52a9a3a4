external:
  _target_: doa_torch.protocols.External
