cross_group:
  _target_: doa_torch.protocols.CrossGroup
  by: dataset  # the parts of joined data sets, or a column of the manifest
