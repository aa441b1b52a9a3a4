"""Fit the folds of a cross-validation: a plain Trainer for each, or one stacked fit for our SVMs and MLPs."""
