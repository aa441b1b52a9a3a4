"""The one rule for which cells of a column are missing, in a manifest, a clinical table or a label file."""

import re
from collections.abc import Iterable

from doa_torch.io.formats.text import MISSING, parse_number
from doa_torch.io.headers import heading_key

NO_VALUE = MISSING - {"none"}  # which among words is an answer, as for premedication
_NOT_KNOWN = ("unk", "unknown", "missing", "n.a.", "n/k", "not known", "not recorded")
_CODE = re.compile(r"-?99+([.,]0*|[.,]9+)?|-(77+|88+)")  # as statistics programs and study forms write them
_FAR = 5  # times the largest of the other values
_OF_IDS_OR_TIMES = re.compile(
    r"(.*_)?(id|no|nr|mrn|time|onset|start|end)|(case|subject|patient|record|study)_?(id|number|code)|(case|ane|op)(start|end)"
)


def _codes(cells: set[str], others: list[float]) -> set[str]:
    """Those that lie far outside the other values, or below zero where none of those does."""
    largest = max(map(abs, others), default=float("inf"))
    has_negatives = min(others, default=0) < 0
    values = {cell: float(cell.replace(",", ".")) for cell in cells}
    return {
        cell
        for cell, value in values.items()
        if abs(value) > _FAR * largest or (value < 0 and not has_negatives)
    }


def missing_cells(heading: str, cells: Iterable[str]) -> set[str]:
    """The distinct cells that stand for no value: words such as NA or UNK, and codes such as -99 or 999."""
    distinct = set(cells)
    missing = {cell for cell in distinct if cell.strip().lower() in (*NO_VALUE, *_NOT_KNOWN)}
    nones = {cell for cell in distinct if cell.strip().lower() == "none"}
    coded = set(filter(_CODE.fullmatch, distinct))
    numbers = list(map(parse_number, distinct - missing - nones - coded))
    if numbers and None not in numbers:
        missing |= nones
    if _OF_IDS_OR_TIMES.fullmatch(heading_key(heading)):
        return missing
    return missing | _codes(coded, [number for number in numbers if number is not None])


def is_worth_a_notice(cell: str) -> bool:
    """Whether a missing cell could have been meant as a value."""
    return cell.strip().lower() not in NO_VALUE
