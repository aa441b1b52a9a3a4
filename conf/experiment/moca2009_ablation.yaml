# @package _global_
# S and A matrices, with and without the logarithm; single members against ensembles.
defaults:
  - moca2009

study:
  _target_: doa_torch.studies.ablation.ablation
  candidates:  # changes to the model; validation inside the training half picks one for each matrix
    - {scaling: each, weight_decay: 0.0}
    - {scaling: each, weight_decay: 1.0}
    - {scaling: shared, weight_decay: 0.0}
    - {scaling: shared, weight_decay: 1.0}
  n_validation_members: 25
