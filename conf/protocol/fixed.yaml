fixed:
  _target_: doa_torch.protocols.Fixed
  folds: null  # the folder of a run whose folds are taken, or each fold's test subjects: [[p01, p02], [p03]]
