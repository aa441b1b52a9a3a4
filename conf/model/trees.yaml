# scikit-learn's gradient-boosted trees. They give scores, and no model file.
estimator:
  classes:
    _target_: sklearn.ensemble.HistGradientBoostingClassifier
    max_iter: 100
    learning_rate: 0.1
    max_features: 0.3
    early_stopping: false  # it would validate on windows of the training patients, which flatter a model
  values:
    _target_: sklearn.ensemble.HistGradientBoostingRegressor
    max_iter: 100
    learning_rate: 0.1
    max_features: 0.3
    early_stopping: false
scaling: none  # trees need none, and take a missing feature as it is
