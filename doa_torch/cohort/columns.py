"""A manifest's own columns, as a table and as groups."""

import re
from collections.abc import Collection, Sequence

import pandas as pd

from doa_torch.cohort.phases import PHASE
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError
from doa_torch.io.formats.text import MISSING, parse_number

EVERYONE = "all patients"
MAX_GROUPS = 7
_DATA_SET = "dataset"


def _typed(cells: list[str]) -> pd.Series:
    """Numbers if all are, so that a statistics program takes them as such. A code such as 007 stays text."""
    is_missing = [cell.lower() in MISSING and cell.lower() != "none" for cell in cells]
    text = pd.Series(cells, dtype=object).mask(is_missing)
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
    columns = {heading: _typed([case.columns.get(heading, "") for case in cases]) for heading in headings}
    if len({case.dataset for case in cases}) > 1:
        columns.setdefault(_DATA_SET, pd.Series([case.dataset for case in cases]))
    return pd.DataFrame(columns, index=range(len(cases))).set_axis([case.name for case in cases])


def apart_from(columns: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    return columns.rename(columns={name: f"manifest_{name}" for name in columns if name in taken})


def _halves(values: pd.Series, name: str) -> pd.Series:
    median = values.median()
    lower = f"{name} ≤ {median:g}"
    upper = f"{name} > {median:g}"
    halves = (values.dropna() > median).map({False: lower, True: upper}).reindex(values.index)
    return halves.astype(pd.CategoricalDtype([lower, upper]))


def _require_one_spelling(levels: Sequence[object], by: str) -> None:
    spellings: dict[str, object] = {}
    for level in levels:
        other = spellings.setdefault(str(level).casefold(), level)
        if other != level:
            raise InputError(f"The column {by} has both {other!r} and {level!r}. Spell them alike.")


def groups_of(cases: Sequence[Case], by: str | None) -> pd.Series:
    """Each recording's group, by its name, as ordered categories. Many different numbers are split at their median."""
    columns = own_columns(cases)
    if by is None:
        return pd.Series(EVERYONE, columns.index, "category")
    matches = [name for name in columns if name.casefold() == by.casefold()]
    if not matches:
        choices = "Add it to a manifest"
        if len(columns.columns):
            choices = f"Choose from: {', '.join(columns)}"
        raise InputError(f"The study has no column {by!r} to split it by. {choices}.")
    values = columns[matches[0]]
    levels = sorted(values.dropna().unique())
    if not levels:
        raise InputError(f"The column {by} is empty, so it cannot split the study. Fill it in.")
    _require_one_spelling(levels, by)
    if len(levels) > MAX_GROUPS and pd.api.types.is_numeric_dtype(values):
        return _halves(values, by)
    if len(levels) > MAX_GROUPS:
        raise InputError(
            f"The column {by} has {len(levels)} different words, and at most {MAX_GROUPS} groups can be drawn. "
            "Add a column with fewer."
        )
    names = {level: f"{by} = {level}" for level in levels}
    return values.astype(object).map(names).astype(pd.CategoricalDtype(list(names.values())))
