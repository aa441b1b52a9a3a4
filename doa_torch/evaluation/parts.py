"""What a run's tables do not say of one target under one protocol. With it, they can be scored without the EEG."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from doa_torch.evaluation.headlines import HEADLINES

VALIDATION = "_validation"  # ends the name of a protocol whose test data is untouched
UNSEEN = ("cross_subject", "fixed", "cross_group", "external")  # our protocols that test unseen patients


@dataclass(frozen=True)
class Part:
    """A run's record has one of these for each target and protocol.

    Attributes:
        kind: Of its output.
        is_on_unseen: Whether no fold has a patient on both sides.
        length_s: Of its windows. Like `step_s`, it is 0 for predictions that have none.
        classes: In their order. A run of 0.3 or earlier does not tell them.
    """

    task: str
    protocol: str
    kind: str
    is_on_unseen: bool
    length_s: float
    step_s: float
    classes: tuple[str | float, ...] | None = None

    @property
    def key(self) -> tuple[str, str]:
        return self.task, self.protocol

    @property
    def headlines(self) -> tuple[str, ...]:
        return HEADLINES[self.kind]

    def rows_of(self, table: pd.DataFrame) -> pd.DataFrame:
        """Of one of a run's tables."""
        return table[(table.task == self.task) & (table.protocol == self.protocol)]


def strictest_part(parts: Iterable[Part]) -> Part:
    """One on unseen patients if there is any, and of those the first in `UNSEEN`."""

    def rank(part: Part) -> tuple[bool, int]:
        return not part.is_on_unseen, (*UNSEEN, part.protocol).index(part.protocol)

    return min(parts, key=rank)
