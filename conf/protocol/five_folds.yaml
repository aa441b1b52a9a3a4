# Unseen patients, in five folds.
defaults:
  - cross_subject
  - _self_

cross_subject:
  n_folds: 5
