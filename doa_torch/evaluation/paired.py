"""Differences between models, patient by patient."""

import numpy as np
import pandas as pd
import scipy.stats

from doa_torch.evaluation.headlines import of_patients
from doa_torch.evaluation.resampling import resampled_weights

_MOST_ENUMERATED = 13  # patients, as in SciPy


def signed_rank_p(differences: np.ndarray) -> float:
    """Of Wilcoxon's two-sided test, as SciPy gives it. For few patients with ties, SciPy would take a second."""
    if len(differences) > _MOST_ENUMERATED and differences.any():
        return float(scipy.stats.wilcoxon(differences).pvalue)
    differences = differences[differences != 0]
    ranks = scipy.stats.rankdata(np.abs(differences))
    every_sign = np.arange(2 ** len(ranks))[:, None] >> np.arange(len(ranks)) & 1
    sums = every_sign @ ranks
    observed = ranks[differences > 0].sum()
    return min(1.0, 2 * float(min((sums <= observed).mean(), (sums >= observed).mean())))


def paired_difference(first: np.ndarray, other: np.ndarray) -> tuple[float, float, float, float]:
    """The mean of `other - first`, its 95% interval from resampling patients, and p of Wilcoxon's signed-rank test."""
    differences = other - first
    if len(differences) < 2:
        return float(differences.mean()), np.nan, np.nan, np.nan
    low, high = np.quantile(resampled_weights(len(first), 0) @ differences / len(first), (0.025, 0.975))
    return float(differences.mean()), float(low), float(high), signed_rank_p(differences.round(9))


def holm(p_values: pd.Series) -> pd.Series:
    """Adjusted so that the chance of any false finding among them all stays within the level. NaN is no test."""
    rising = p_values.dropna().astype(float).sort_values(kind="stable")
    adjusted = (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1)
    return adjusted.reindex(p_values.index)


def each_patient(scores: pd.DataFrame, metric: str) -> pd.Series:
    named = of_patients(scores)
    return named[named.metric == metric].set_index("subject").value
