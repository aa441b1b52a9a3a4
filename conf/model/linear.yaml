# scikit-learn's linear models, on standardised features. They give scores, and no model file.
estimator:
  classes:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
  values:
    _target_: sklearn.linear_model.Ridge
    alpha: 1.0
