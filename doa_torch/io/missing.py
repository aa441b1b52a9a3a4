"""The one rule for which cells of a column are missing, in a manifest, a clinical table or a label file."""

import re
from collections.abc import Iterable

from doa_torch.io.formats.text import MISSING, parse_number
from doa_torch.io.headers import heading_key

NO_VALUE = MISSING - {"none"}  # which among words is an answer, as for premedication
_NOT_KNOWN = ("unk", "unknown", "missing", "n.a.", "n/k", "not known", "not recorded")
_CODE = re.compile(r"-?99+(\.9+)?|-(77+|88+)")  # as statistics programs and study forms write them
_FAR = 3  # times the largest of the other values
_OF_IDS_OR_TIMES = re.compile(
    r"(.*_)?(id|no|nr|mrn|onset|start|end)|(case|subject|patient|record|study)_?(id|number|code)"
    r"|(case|ane|op)(start|end)|time"
)


def _codes(values: dict[str, float], others: list[float]) -> set[str]:
    """Those that lie far outside the other values, or below zero where none of those does."""
    largest = max(map(abs, others), default=float("inf"))
    has_negatives = min(others, default=0) < 0
    return {
        cell
        for cell, value in values.items()
        if abs(value) > _FAR * largest or (value < 0 and not has_negatives)
    }


def missing_cells(heading: str, cells: Iterable[str], holds_states: bool = False) -> set[str]:
    """The distinct cells that stand for no value: words such as NA or UNK, and codes such as -99 or 999.

    Where a column `holds_states`, "unknown" among other words is a state of its own, which ends the one before it.
    """
    distinct = set(cells)

    def among(*words: str) -> set[str]:
        return {cell for cell in distinct if cell.strip().lower() in words}

    missing = among(*NO_VALUE) | (set() if holds_states else among(*_NOT_KNOWN))
    if_numeric = among("none", *_NOT_KNOWN)
    parsed = {cell: parse_number(cell.removesuffix("%")) for cell in distinct - missing - if_numeric}
    coded = {cell: value for cell, value in parsed.items() if value and _CODE.fullmatch(f"{value:.12g}")}
    numbers = [value for cell, value in parsed.items() if cell not in coded]
    if numbers and None not in numbers:
        missing |= if_numeric
    if _OF_IDS_OR_TIMES.fullmatch(heading_key(heading)):
        return missing
    if heading_key(heading).endswith("_time"):  # a moment may come late, and a duration cannot be negative
        coded = {cell: value for cell, value in coded.items() if value < 0}
    return missing | _codes(coded, [number for number in numbers if number is not None])


def is_yes(cell: str) -> bool:
    return cell.strip().casefold() in ("yes", "y", "true", "1", "x", "ja", "oui", "sí", "si")


def is_worth_a_notice(cell: str) -> bool:
    """Whether a missing cell could have been meant as a value."""
    return cell.strip().lower() not in NO_VALUE
