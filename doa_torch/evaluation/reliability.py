"""Whether `p_conscious` means what it says: the Brier score, and the calibration curve."""

import numpy as np
import pandas as pd

from doa_torch.evaluation.resampling import Scorer, resampled_weights

_BINS = 10


def _known(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities and states of the rows whose state is beyond doubt."""
    known = rows[rows.state.isin((0, 1)) & rows.p_conscious.notna()]
    return known.p_conscious.to_numpy(float), known.state.to_numpy(float)


def brier_score(patients: list[pd.DataFrame]) -> Scorer:
    errors, counts = np.array([(np.square(p - state).sum(), len(p)) for p, state in map(_known, patients)]).T
    return lambda weights: {"brier": (weights @ errors) / (weights @ counts)}


def _sums_by_bin(rows: pd.DataFrame) -> list[np.ndarray]:
    """In each bin, a patient's number of rows, their sum of `p_conscious`, and how many were conscious."""
    p_conscious, state = _known(rows)
    bins = (p_conscious * _BINS).astype(int).clip(max=_BINS - 1)
    return [np.bincount(bins, weights, _BINS) for weights in (None, p_conscious, state)]


def calibration_curve(patients: list[pd.DataFrame], seed: int) -> pd.DataFrame:
    """For each tenth of `p_conscious` that occurs: its mean, and the share of its rows that were conscious."""
    sums = np.array([_sums_by_bin(rows) for rows in patients])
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
