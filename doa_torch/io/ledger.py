"""What became of each row of a table, so that none is dropped or changed without a word."""

from collections import Counter
from collections.abc import Iterable

from doa_torch.errors import notify

USED = "used"
OF_OTHERS = "of other patients"
LEFT_OUT = "left out"
_MAX_RANGES = 20


def rows_named(numbers: Iterable[int]) -> str:
    """As "row 3", or "rows 3, 5-9"."""
    ranges: list[list[int]] = []
    for number in sorted(set(numbers)):
        if ranges and ranges[-1][-1] == number - 1:
            ranges[-1].append(number)
        else:
            ranges.append([number])
    if len(ranges) == len(ranges[0]) == 1:
        return f"row {ranges[0][0]}"
    shown = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ranges[:_MAX_RANGES]]
    n_more = sum(map(len, ranges[_MAX_RANGES:]))
    text = f"rows {', '.join(shown)}"
    if n_more:
        text += f" and {n_more} more"
    return text


class Ledger:
    """Rows count as used until they are left out."""

    def __init__(self, numbers: Iterable[int], n_of_others: int = 0) -> None:
        self.used = set(numbers)
        self.n_rows = len(self.used)
        self.n_of_others = n_of_others
        self.remarks: dict[str, list[int]] = {}

    def remark(self, number: int, remark: str) -> None:
        """For a row that is used, but not as it is written."""
        self.remarks.setdefault(remark, []).append(number)

    def leave_out(self, number: int, reason: str) -> None:
        self.used.discard(number)
        self.remark(number, f"left out, {reason}")

    def close(self) -> Counter[str]:
        """Give the notices. Returns how many rows met each fate."""
        for remark, numbers in self.remarks.items():
            notify(f"{rows_named(numbers)}: {remark}")
        n_used = len(self.used)
        return Counter({USED: n_used, OF_OTHERS: self.n_of_others, LEFT_OUT: self.n_rows - n_used})


def described_counts(counts: Counter[str]) -> str:
    fates = [f"{counts[fate]} {fate}" for fate in (USED, OF_OTHERS, LEFT_OUT) if counts[fate] or fate == USED]
    return f"{counts.total()} label row(s): {', '.join(fates)}"
