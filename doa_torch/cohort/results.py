"""What a study gives, and its folder."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from doa_torch.cohort.details import Details
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError
from doa_torch.io.output_gate import PAGE, TABLE, require_output_folder, require_outputs
from doa_torch.io.own_tables import is_own_table
from doa_torch.settings_file import require_settings_file, write_settings_file
from doa_torch.storage import write_csv

REPORT_FILE = "report.html"
_SETTINGS_FILE = "settings.json"
_TABLES = ("summary", "spectra", "suppression", "group_spectra", "pk", "pk_differences", "left_out")
_FIGURES = ("spectra", "spectrograms", "courses", "pk")
_DIGITS = {"hz": 6, "db": 3, "ci_low": 4, "ci_high": 4, "pk": 4, "difference": 4, "start_s": 3, "end_s": 3}


def files_of(cases: Sequence[Case]) -> list[Path]:
    """The recordings and their label files. One that cannot be listed will be reported when it is opened."""
    files = [case.path for case in cases if case.path]
    for case in cases:
        with suppress(InputError, OSError):
            files += [file for file in case.files() if not is_own_table(file)]
    return files


def _figure_paths(folder: Path) -> list[Path]:
    return [folder / "figures" / f"{name}.{kind}" for name in _FIGURES for kind in ("png", "pdf")]


def require_results_folder(flag: str, folder: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse a folder in which the results would destroy something."""
    used = list(inputs)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{flag} {folder} is a file, and a study has many. Name a folder.")
    require_output_folder(flag, folder)
    require_outputs(flag, [folder / f"{name}.csv" for name in _TABLES], used, TABLE)
    require_outputs(flag, [folder / REPORT_FILE], used, PAGE)
    require_settings_file(folder / _SETTINGS_FILE)
    is_earlier_study = (folder / _SETTINGS_FILE).exists()
    figures = [path for path in _figure_paths(folder) if path.exists()]
    if figures and not is_earlier_study:
        raise InputError(
            f"{flag} {folder} holds {figures[0]}, which no earlier study drew. Name another folder."
        )


def _to_six_digits(summary: pd.DataFrame) -> pd.DataFrame:
    """The unit of a user's feature is unknown, so these are significant digits. The manifest's values stay."""
    measures = summary.loc[:, "duration_s":"bis"]
    return summary.assign(**measures.map(lambda value: float(f"{value:.6g}")))


@dataclass(frozen=True)
class CohortResults:
    """What `measure_cohort` gives. Each table is saved under its own name.

    Args:
        summary: A row for each recording and phase, with the manifest's own columns.
        spectra: The multitaper spectrum of each of those, in dB over 1 µV²/Hz.
        suppression: Each spell, with its times.
        group_spectra: The mean spectrum of each group and phase, and the differences from the first group.
        pk: Each measure's Pk against each label, with its direction and interval, the best first.
        pk_differences: The paired difference of each two measures.
        left_out: Who and what was left out, and why.
        details: What the report needs beside the tables. It is not saved as a table.

    Example:
        >>> from doa_torch import datasets, measure_cohort
        >>> results = measure_cohort(datasets.Simulated(2, channels=["Fp1"]))
        >>> results.pk.set_index("measure").direction["pe"]
        'rises'
    """

    summary: pd.DataFrame
    spectra: pd.DataFrame
    suppression: pd.DataFrame
    group_spectra: pd.DataFrame
    pk: pd.DataFrame
    pk_differences: pd.DataFrame
    left_out: pd.DataFrame
    details: Details = field(repr=False)

    def __repr__(self) -> str:
        return f"CohortResults({self.summary.recording.nunique()} recordings, {len(self.summary)} rows)"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the settings, the report and its figures. An earlier study's are replaced.

        Args:
            folder: It is made if need be.
        """
        from doa_torch.cohort.page import write_cohort_page  # matplotlib is slow to load

        place = Path(folder).expanduser()
        require_results_folder("folder", place, files_of(self.details.dataset.cases))
        write_settings_file(place / _SETTINGS_FILE, self.details.record)
        write_csv(place / "summary.csv", _to_six_digits(self.summary))
        for name in _TABLES[1:]:
            write_csv(place / f"{name}.csv", getattr(self, name).round(_DIGITS))
        drawn = {place / name for name in write_cohort_page(place / REPORT_FILE, self)}
        for outdated in set(_figure_paths(place)) - drawn:
            outdated.unlink(missing_ok=True)
