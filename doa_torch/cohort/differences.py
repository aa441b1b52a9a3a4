"""Each measure's difference between groups, with its interval."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from doa_torch.cohort.tables import measures_in

COLUMNS = ["phase", "measure", "group", "minus", "difference", "ci_low", "ci_high", "n_subjects", "n_minus"]


def by_patient(summary: pd.DataFrame, groups: pd.Series) -> Iterator[tuple[str, dict[str, pd.DataFrame]]]:
    """For each phase, each group's measures with a row for each patient."""
    measures = measures_in(summary).dropna(axis=1, how="all")
    group_of_row = groups.loc[summary.recording].set_axis(summary.index)
    for phase, rows in measures.groupby(summary.phase, sort=False):
        of_groups = rows.groupby(group_of_row, observed=True)
        yield str(phase), {str(group): own.groupby(summary.subject).mean() for group, own in of_groups}


def _half_width(values: pd.Series, reference: pd.Series) -> float:
    """Of the 95% interval: Student's if both groups are the same patients, and else Welch's."""
    if min(len(values), len(reference)) < 2:
        return np.nan
    if values.index.equals(reference.index):
        return stats.t.ppf(0.975, len(values) - 1) * (values - reference).sem()
    variances = np.array([values.sem(), reference.sem()]) ** 2
    if not variances.any():  # as when nobody had any suppression, which shows no certainty
        return np.nan
    freedom = variances.sum() ** 2 / (variances**2 / [len(values) - 1, len(reference) - 1]).sum()
    return stats.t.ppf(0.975, freedom) * np.sqrt(variances.sum())


def group_differences(summary: pd.DataFrame, groups: pd.Series) -> pd.DataFrame:
    """Each group's mean minus that of the first group."""
    first, *others = list(groups.cat.categories) or [""]
    rows = []
    for phase, tables in by_patient(summary, groups):
        for group in (group for group in others if {group, first} <= tables.keys()):
            for measure in tables[group]:
                values = tables[group][measure].dropna()
                reference = tables[first][measure].dropna()
                difference = values.mean() - reference.mean()
                half = _half_width(values, reference)
                interval = (difference - half, difference + half)
                rows.append(
                    (phase, measure, group, first, difference, *interval, len(values), len(reference))
                )
    return pd.DataFrame(rows, columns=COLUMNS).dropna(subset="difference").reset_index(drop=True)
