"""A manifest's own columns, as a table and as groups."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from doa_torch.cohort.phases import PHASE
from doa_torch.datasets.columns import column_cells
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError, notify
from doa_torch.io.formats.text import parse_number
from doa_torch.io.missing import is_yes
from doa_torch.io.names import name_key, spelled_alike

EVERYONE = "all patients"
MAX_GROUPS = 7
_DATA_SET = "dataset"
_NO = ("no", "n", "false", "0", "none", "nein", "non")


def _typed(cells: list[str]) -> pd.Series:
    """Numbers if all are, so that a statistics program takes them as such. A code such as 007 stays text."""
    text = pd.Series([cell or None for cell in cells], dtype=object)
    numbers = text.dropna().map(parse_number)
    is_code = text.dropna().map(lambda cell: bool(re.match(r"0\d|\d{16}|.*_", cell)))
    if numbers.isna().any() or is_code.any():
        return text
    return numbers.astype(float).reindex(text.index).convert_dtypes()


def own_columns(cases: Sequence[Case]) -> pd.DataFrame:
    """A row for each recording, by its name."""
    headings = dict.fromkeys(
        heading for case in cases for heading in case.columns if heading.lower() != PHASE
    )
    columns = {heading: _typed(column_cells(cases, heading)) for heading in headings}
    if len({case.dataset for case in cases}) > 1:
        columns.setdefault(_DATA_SET, pd.Series([case.dataset for case in cases]))
    return pd.DataFrame(columns, index=range(len(cases))).set_axis([case.name for case in cases])


def apart_from(columns: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    return columns.rename(columns={name: f"manifest_{name}" for name in columns if name in taken})


def _halves(values: pd.Series, name: str, median: float) -> pd.Series:
    lower = f"{name} ≤ {median:g}"
    upper = f"{name} > {median:g}"
    halves = (values.dropna() > median).map({False: lower, True: upper}).reindex(values.index)
    return halves.astype(pd.CategoricalDtype([lower, upper]))


def _column(columns: pd.DataFrame, name: str, purpose: str) -> pd.Series:
    matches = [heading for heading in columns if name_key(heading) == name_key(name)]
    if not matches:
        choices = "Add it to a manifest"
        if len(columns.columns):
            choices = f"Choose from: {', '.join(columns)}"
        raise InputError(f"The study has no column {name!r} to {purpose}. {choices}.")
    return columns[name if name in matches else matches[0]]


def excluded_in(columns: pd.DataFrame, exclude: str | None) -> list[str]:
    """The names of the recordings that have a yes in that column."""
    if exclude is None:
        return []
    cells = _column(columns, exclude, "exclude recordings by").dropna()
    answers = cells.astype(str).str.casefold()
    says_yes = answers.map(is_yes).astype(bool)
    if len(unclear := cells[~says_yes & ~answers.isin(_NO)]):
        raise InputError(
            f"The column {exclude} has {str(unclear.iloc[0])!r} for {unclear.index[0]}. Write yes to leave it out, "
            "or no, and keep any reason in another column."
        )
    if len(excluded := list(cells.index[says_yes])) == len(columns):
        raise InputError(
            f"The column {exclude} excludes every recording. A yes in it means to leave one out."
        )
    return excluded


def groups_of(columns: pd.DataFrame, by: str | None, excluded: Collection[str] = ()) -> pd.Series:
    """Each recording's group, by its name, as ordered categories. Many different numbers are split at their median."""
    if by is None:
        return pd.Series(EVERYONE, columns.index, "category")
    values = _column(columns, by, "split it by")
    if not pd.api.types.is_numeric_dtype(values):  # codes such as 007 and 7
        values = values.map(spelled_alike(values.dropna(), f"In the column {by}"))
    levels = sorted(
        values.dropna().unique(), key=lambda level: level.casefold() if isinstance(level, str) else level
    )
    words = [level for level in levels if parse_number(str(level)) is None]
    if 0 < len(words) < len(levels) / 2:
        notify(
            f"The column {by} has {words[0]!r} among its numbers, so each value is a group. "
            "Correct it if that is a slip."
        )
    if not levels:
        raise InputError(f"The column {by} is empty, so it cannot split the study. Fill it in.")
    if len(levels) > MAX_GROUPS and pd.api.types.is_numeric_dtype(values):
        return _halves(values, by, values.drop(excluded).median())
    if len(levels) > MAX_GROUPS:
        raise InputError(
            f"The column {by} has {len(levels)} different words, and at most {MAX_GROUPS} groups can be drawn. "
            "Add a column with fewer."
        )
    names = {level: f"{by} = {level}" for level in levels}
    return values.astype(object).map(names).astype(pd.CategoricalDtype(list(names.values())))
