"""What a study gives, and its folder."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pandas as pd

from doa_torch.cohort import differences
from doa_torch.cohort.details import Details
from doa_torch.cohort.flow import FLOW_COLUMNS
from doa_torch.cohort.over_time import TIME_COLUMNS
from doa_torch.cohort.tables import measures_in
from doa_torch.errors import InputError
from doa_torch.io.file_list import list_path
from doa_torch.io.output_folder import locked_folder
from doa_torch.io.output_gate import require_output_folder
from doa_torch.report.files import figure_files
from doa_torch.settings_file import write_settings_file
from doa_torch.storage import write_csv

REPORT_FILE = "report.html"
SPECTROGRAMS = "spectrograms"
_SETTINGS_FILE = "settings.json"
_TABLES = ("summary", "spectra", "suppression", "group_spectra", "pk", "pk_differences", "left_out", "flow")
_GROUP_DIFFERENCES_FILE = "group_differences.csv"
_OVER_TIME_FILE = "over_time.csv"
_FIGURES = ("spectra", "spectrograms", "courses", "pk", "kept_*")
_DIGITS = {"hz": 6, "db": 3, "ci_low": 4, "ci_high": 4, "pk": 4, "difference": 4, "start_s": 3, "end_s": 3}


@contextmanager
def study_folder(flag: str, path: Path, over_time: bool, spectrograms: Sequence[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files replace the study in `path`. What is in their way is refused first.

    Args:
        flag: What the user calls the folder.
        path: The folder.
        over_time: Whether that table will be written.
        spectrograms: The names of those that will be written.
    """
    if path.exists() and not path.is_dir():
        raise InputError(f"{flag} {path} is a file, and a study has many. Name a folder.")
    require_output_folder(flag, path)
    files = [_SETTINGS_FILE, REPORT_FILE, *(f"{name}.csv" for name in _TABLES), *figure_files(_FIGURES)]
    files += [_GROUP_DIFFERENCES_FILE, *[_OVER_TIME_FILE] * over_time]
    files += [f"{SPECTROGRAMS}/{name}" for name in spectrograms]
    with locked_folder(path, "cohort", files, "name another folder") as folder:
        if list_path(path / SPECTROGRAMS, "spectrograms").exists():  # `measure_cohort` has written them since
            folder.disown(f"{SPECTROGRAMS}/*")
        folder.require_free(files)
        with folder.saving() as staged:
            yield staged


def _to_six_digits(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """The unit of a user's feature is unknown, so these are significant digits."""
    return table.assign(**table[list(columns)].map(lambda value: float(f"{value:.6g}")))


@dataclass(frozen=True)
class CohortResults:
    """What `measure_cohort` gives. Each table is saved under its own name.

    Args:
        summary: A row for each recording and phase, with the manifest's own columns.
        spectra: The multitaper spectrum of each of those, in dB over 1 µV²/Hz.
        suppression: Each period of suppression, with its times.
        group_spectra: The mean spectrum of each group and phase, and the differences from the first group.
        pk: Each measure's Pk against each label, with its direction and interval, the best first.
        pk_differences: The paired difference of each two measures.
        left_out: Who and what was left out, and why.
        details: What the report needs beside the tables. It is not saved as a table.
        group_differences: Each measure's difference from the first group in each phase, with its interval.
        flow: For each group and phase, how many recordings were listed, left out for each cause, and analysed.
        over_time: A row for each window, if that was asked for.
        notices: What was decided or doubted on the way. The report and the settings file have them too.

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
    group_differences: pd.DataFrame = field(
        default_factory=partial(pd.DataFrame, columns=differences.COLUMNS)
    )
    flow: pd.DataFrame = field(default_factory=partial(pd.DataFrame, columns=FLOW_COLUMNS))
    over_time: pd.DataFrame | None = None
    notices: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"CohortResults({self.summary.recording.nunique()} recordings, {len(self.summary)} rows)"

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables, the settings, the report and its figures. An earlier study's are replaced.

        A file of your own that is in the way is refused, and so is a table that you have edited.

        Args:
            folder: It is made if need be.
        """
        with study_folder("folder", Path(folder).expanduser(), self.over_time is not None) as staged:
            self.write(staged)

    def write(self, staged: Path) -> None:
        """@private Fill an empty folder."""
        from doa_torch.cohort.page import write_cohort_page  # matplotlib is slow to load

        write_settings_file(staged / _SETTINGS_FILE, self.details.record | {"notices": self.notices})
        write_csv(staged / "summary.csv", _to_six_digits(self.summary, measures_in(self.summary)))
        estimates = ("difference", "ci_low", "ci_high")
        write_csv(staged / _GROUP_DIFFERENCES_FILE, _to_six_digits(self.group_differences, estimates))
        if self.over_time is not None:
            write_csv(staged / _OVER_TIME_FILE, self.over_time.round(dict.fromkeys(TIME_COLUMNS, 3)))
        for name in _TABLES[1:]:
            write_csv(staged / f"{name}.csv", getattr(self, name).round(_DIGITS))
        write_cohort_page(staged / REPORT_FILE, self)
