"""Intervals from resampling whole patients, since one patient's windows are not independent."""

from collections.abc import Callable
from typing import Any

import numpy as np

N_RESAMPLES = 1000
FEW_PATIENTS = 6  # resampling fewer gives intervals that are far too narrow

Scores = dict[str, np.ndarray]
# Weights of the patients (n_weightings, n_patients) -> each score (n_weightings,).
Scorer = Callable[[Any], Scores]


def resampled_weights(n_patients: int, seed: int) -> np.ndarray:
    """(N_RESAMPLES, n_patients): how often each patient is drawn."""
    return (
        np.random.default_rng(seed)
        .multinomial(n_patients, np.full(n_patients, 1 / n_patients), N_RESAMPLES)
        .astype(float)
    )
