cross_subject:
  _target_: doa_torch.protocols.CrossSubject
  n_folds: 24  # with fewer patients, each is left out alone
  holdout: null  # or a share of the patients, set aside once
