"""The rate and the regions that all recordings of a cohort are brought to."""

from collections.abc import Mapping, Sequence

import torch

from doa_torch.datamodules.cohort import Cohort
from doa_torch.errors import InputError, notify, require_choice, some_of
from doa_torch.nn.windowing import REGIONS


def common_sfreq(cohort: Cohort, wanted: float | None) -> float:
    rates = sorted({survey.sfreq for survey in cohort.surveys})
    sfreq = rates[0] if wanted is None else wanted
    if others := [f"{rate:g}" for rate in rates if rate != sfreq]:
        notify(
            f"Recordings at {some_of(others, 80)} Hz are resampled to {sfreq} Hz. "
            "The key sfreq sets that rate."
        )
    return sfreq


def common_regions(
    cohort: Cohort, wanted: str | Sequence[str] | Mapping[str, Sequence[str]]
) -> dict[str, list[str]] | None:
    """The regions that any recording has, or None for each recording's most frontal channel."""
    if isinstance(wanted, list | tuple):
        wanted = {name: [name] for name in wanted}
    if not isinstance(wanted, dict):
        require_choice("regions", wanted, ("five", "frontal"))
    has_single_channels = all(len(survey.ch_names) == 1 for survey in cohort.surveys)
    if wanted == "frontal" or (wanted == "five" and has_single_channels):
        return None
    sites_by_region = wanted if isinstance(wanted, dict) else REGIONS
    regions = {name: list(sites) for name, sites in sites_by_region.items()}
    present = []
    for case, survey in zip(cohort.cases, cohort.surveys):
        try:
            present.append(survey.membership(regions).any(-1))
        except InputError as error:
            if isinstance(wanted, dict):
                raise InputError(f"{case.name}: {error}") from error
            notify(
                f"{case.name} has no electrode in the five regions, so every recording gives its most frontal channel."
            )
            return None
    for name, has in zip(regions, torch.stack(present).T):
        if has.any() and not has.all():
            lacking = [case.name for case, is_there in zip(cohort.cases, has) if not is_there]
            notify(
                f"The region {name} has no good electrode in {some_of(lacking, 120)}. "
                "There it is filled with the mean of the training data."
            )
    return {name: sites for (name, sites), used in zip(regions.items(), torch.stack(present).any(0)) if used}
