"""Whether `p_conscious` means what it says: the Brier score, and the calibration curve."""

import numpy as np
import pandas as pd

from doa_torch.evaluation.patients import Pairs, Patient, known_pairs
from doa_torch.evaluation.resampling import Scorer, resampled_weights

_BINS = 10


def _known(patient: Patient, label: str) -> Pairs:
    """The probabilities and states of the rows whose state is beyond doubt."""
    if "p_conscious" not in patient:
        return np.zeros(0), np.zeros(0)
    state = patient[label]
    return known_pairs(patient["p_conscious"], np.where((state == 0) | (state == 1), state, np.nan))


def brier_score(patients: list[Patient], label: str) -> Scorer:
    """`label` is the column that has the states."""
    pairs = (_known(patient, label) for patient in patients)
    errors, counts = np.array([(np.square(p - state).sum(), len(p)) for p, state in pairs]).T
    return lambda weights: {"brier": (weights @ errors) / (weights @ counts)}


def _sums_by_bin(p_conscious: np.ndarray, state: np.ndarray) -> list[np.ndarray]:
    """In each bin, a patient's number of rows, their sum of `p_conscious`, and how many were conscious."""
    bins = (p_conscious * _BINS).astype(int).clip(max=_BINS - 1)
    return [np.bincount(bins, weights, _BINS) for weights in (None, p_conscious, state)]


def calibration_curve(patients: list[Patient], label: str, seed: int) -> pd.DataFrame:
    """For each tenth of `p_conscious` that occurs: its mean, and the share of its rows that were conscious."""
    sums = np.array([_sums_by_bin(*_known(patient, label)) for patient in patients])
    counts, stated, conscious = sums[..., sums[:, 0].sum(0) > 0].swapaxes(0, 1)
    weights = resampled_weights(len(patients), seed)
    total = counts.sum(0)
    with np.errstate(invalid="ignore"):
        resampled = weights @ conscious / (weights @ counts)
    low = high = total  # empty, if no row has a known state
    if len(total):
        low, high = np.nanquantile(resampled, (0.025, 0.975), 0).reshape(2, -1)
    return pd.DataFrame(
        {
            "p_conscious": stated.sum(0) / total,
            "conscious": conscious.sum(0) / total,
            "ci_low": low,
            "ci_high": high,
            "n_rows": total.astype(int),
        }
    )
