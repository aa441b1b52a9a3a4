"""A manifest's further columns, as groups, covariates and summaries use them."""

from collections.abc import Sequence

from doa_torch.datasets.dataset import Case
from doa_torch.errors import notify
from doa_torch.io.formats.text import parse_number
from doa_torch.io.missing import is_worth_a_notice, missing_cells
from doa_torch.io.names import spelled_alike


def _cell(case: Case, heading: str) -> str:
    if heading in case.columns:
        return case.columns[heading]
    return next((cell for own, cell in case.columns.items() if own.casefold() == heading.casefold()), "")


def column_cells(cases: Sequence[Case], heading: str) -> list[str]:
    """Each recording's cell. A missing one is empty, and each word has one spelling."""
    cells = [_cell(case, heading) for case in cases]
    missing = missing_cells(heading, cells)
    if told := sorted(filter(is_worth_a_notice, missing)):
        notify(f"{' and '.join(told)} in the column {heading} is taken to mean missing.")
    words = [cell for cell in dict.fromkeys(cells) if cell not in missing and parse_number(cell) is None]
    spellings = spelled_alike(words, f"In the column {heading}") | dict.fromkeys(missing, "")
    return [spellings.get(cell, cell) for cell in cells]
