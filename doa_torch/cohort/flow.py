"""How many recordings of each group came into each phase's results, as a flow diagram needs them."""

from collections.abc import Collection, Sequence

import pandas as pd

from doa_torch.cohort.case import MeasuredCase
from doa_torch.datasets.dataset import Case

FATES = ["excluded", "failed", "without_phase", "too_little_clean", "analysed"]
FLOW_COLUMNS = ["group", "phase", "listed", *FATES, "n_subjects"]
NO_GROUP = "no group"


def _fate(item: MeasuredCase | None, phase: str, is_excluded: bool) -> str:
    if is_excluded:
        return "excluded"
    if item is None:
        return "failed"
    if phase not in item.phases:
        return "without_phase"
    return "analysed" if phase in item.spectra else "too_little_clean"


def flow_table(
    cases: Sequence[Case], excluded: Collection[str], measured: Sequence[MeasuredCase], groups: pd.Series
) -> pd.DataFrame:
    """Each recording that is listed has one fate in each phase. `n_subjects` counts the patients who were analysed."""
    by_name = {item.case.name: item for item in measured}
    phases = dict.fromkeys(phase for item in measured for phase in item.phases)
    groups = groups.cat.add_categories(NO_GROUP).fillna(NO_GROUP).cat.remove_unused_categories()
    rows = []
    for group in groups.cat.categories:
        members = [case for case in cases if groups[case.name] == group]
        for phase in phases:
            fates = [_fate(by_name.get(case.name), phase, case.name in excluded) for case in members]
            patients = {case.subject for case, fate in zip(members, fates) if fate == "analysed"}
            rows.append((group, phase, len(members), *map(fates.count, FATES), len(patients)))
    return pd.DataFrame(rows, columns=FLOW_COLUMNS)
