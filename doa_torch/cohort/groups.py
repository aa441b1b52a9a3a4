"""The mean spectrum of each group and phase, and the differences between groups, with their intervals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from doa_torch.cohort.case import MeasuredCase
from doa_torch.cohort.settings import Settings
from doa_torch.evaluation.resampling import N_RESAMPLES, resampled_weights

COLUMNS = ["phase", "group", "minus", "hz", "db", "ci_low", "ci_high", "n_subjects"]


def _resampled_means(spectra: dict[str, pd.DataFrame], seed: int) -> dict[str, np.ndarray]:
    """Each group's mean, (N_RESAMPLES, n_hz), from its spectra by subject.

    Patients are drawn among those who are in the same groups. So no group shrinks, and a crossover stays paired.
    """
    memberships: dict[str, list[str]] = {}
    for group, table in spectra.items():
        for subject in table.index:
            memberships.setdefault(subject, []).append(group)
    strata: dict[tuple[str, ...], list[str]] = {}
    for subject, groups in memberships.items():
        strata.setdefault(tuple(groups), []).append(subject)
    sums = {group: np.zeros((N_RESAMPLES, table.shape[1])) for group, table in spectra.items()}
    for number, (shared_groups, subjects) in enumerate(strata.items()):
        weights = resampled_weights(len(subjects), seed + number)
        for group in shared_groups:
            sums[group] += weights @ spectra[group].loc[subjects].to_numpy()
    return {group: sums[group] / len(table) for group, table in spectra.items()}


def _rows(hz: np.ndarray, mean: np.ndarray, resampled: np.ndarray | None, **keys: object) -> pd.DataFrame:
    """Only at the frequencies that every patient's recording holds."""
    low = high = np.nan
    if resampled is not None:
        low, high = np.percentile(resampled, [2.5, 97.5], axis=0)
    return pd.DataFrame({**keys, "hz": hz, "db": mean, "ci_low": low, "ci_high": high}).dropna(subset="db")


def _of_phase(
    phase: str, measured: Sequence[MeasuredCase], groups: pd.Series, settings: Settings
) -> list[pd.DataFrame]:
    spectra = {}
    for group in groups.cat.categories:
        members = [item for item in measured if phase in item.spectra and groups[item.case.name] == group]
        if members:
            table = pd.DataFrame(
                [item.spectra[phase] for item in members], [item.case.subject for item in members]
            )
            spectra[group] = table.groupby(level=0).mean()
    means = {group: table.to_numpy().mean(0) for group, table in spectra.items()}
    resampled = _resampled_means(spectra, settings.seed)
    parts = []
    for group, table in spectra.items():
        scatter = resampled[group] if len(table) > 1 else None
        parts.append(
            _rows(settings.hz, means[group], scatter, phase=phase, group=group, n_subjects=len(table))
        )
    first = next(iter(groups.cat.categories), "")
    if first not in spectra:
        return parts
    for group in list(spectra)[1:]:
        has_scatter = min(len(spectra[group]), len(spectra[first])) > 1
        scatter = resampled[group] - resampled[first] if has_scatter else None
        n_subjects = len(spectra[group].index.union(spectra[first].index))
        keys = {"phase": phase, "group": group, "minus": first, "n_subjects": n_subjects}
        parts.append(_rows(settings.hz, means[group] - means[first], scatter, **keys))
    return parts


def group_spectra(measured: Sequence[MeasuredCase], groups: pd.Series, settings: Settings) -> pd.DataFrame:
    """A patient counts once in a group. Rows with a group under `minus` are differences from that one."""
    phases = dict.fromkeys(phase for item in measured for phase in item.spectra)
    parts = [part for phase in phases for part in _of_phase(phase, measured, groups, settings)]
    return pd.concat(parts or [pd.DataFrame()], ignore_index=True).reindex(columns=COLUMNS)
