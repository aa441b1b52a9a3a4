# @package _global_
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: maximize  # the validation score; an index's error is negated
    n_trials: 20
    n_jobs: 1
    max_failure_rate: 1.0
    sampler:
      seed: ${seed}
