"""BIS as the monitor displayed it, which the index learns."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from doa_torch.errors import require_choice, require_integer
from doa_torch.index.copies import OtherTheatres
from doa_torch.index.lines import LineRemoval
from doa_torch.index.output import Index
from doa_torch.index.screen import SpellScreen
from doa_torch.index.second_opinion import BandLevels
from doa_torch.index.stored import GuardedScreen
from doa_torch.index.transients import TransientScreen
from doa_torch.io.labels import Labels
from doa_torch.pipeline.stage import Stage
from doa_torch.targets.base import Target
from doa_torch.targets.copies import Copies
from doa_torch.targets.marker import stated_consciousness
from doa_torch.targets.outputs import Output


@dataclass(frozen=True)
class Bis(Target):
    """Each value labels the last window that uses no later EEG. The arguments are as in `Index`.

    A robust index also learns consciousness from recordings that state it and have no BIS, such as awake volunteers'.
    Any index that is trained already is scored on those too: `for_output` sets `takes_states`.
    """

    derived_from: ClassVar[tuple[str, ...]] = ("bis", "class")
    alarm_blocks: int | None = None
    robust: bool = False
    takes_states: bool = False

    def __post_init__(self) -> None:
        require_choice("robust", self.robust, (True, False))
        if self.alarm_blocks is not None:
            require_integer("alarm.blocks", self.alarm_blocks, 0)

    @property
    def needs(self) -> str:
        return (
            "BIS track, or interval marked conscious or unconscious"
            if self.robust or self.takes_states
            else "BIS track"
        )

    @property
    def copies(self) -> Copies | None:
        return OtherTheatres() if self.robust else None

    def stages(self, band_filter: dict[str, Any], sfreq: float) -> list[Stage]:
        if self.robust:
            return [LineRemoval(), TransientScreen(), SpellScreen(), BandLevels()]
        return [GuardedScreen.behind(band_filter, sfreq)]

    def for_output(self, output: Output) -> Self:
        return replace(self, takes_states=True)

    def output(self) -> Output:
        conscious_bis = tuple(self.settings.conscious_bis)
        return Index(
            self.name, alarm_blocks=self.alarm_blocks, conscious_bis=conscious_bis, robust=self.robust
        )

    def source(self, labels: Labels) -> str:
        return "BIS" if labels.valid_bis else "intervals"

    def label_times(self, labels: Labels) -> np.ndarray | None:
        return bis.time_s if (bis := labels.valid_bis) else None

    def values(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        values = np.full(len(end_s), np.nan)
        if (bis := labels.valid_bis) and len(end_s):
            step_s = np.diff(end_s, prepend=0)[-1]
            rows = np.searchsorted(end_s, bis.time_s + 1e-6) - 1
            current = (rows >= 0) & (bis.time_s < end_s[-1] + step_s)
            # Of several values in one step, the first is written last.
            values[rows[current][::-1]] = bis.values[current][::-1]
        return values

    def conscious(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        if bis := labels.valid_bis:
            coming = np.interp(end_s + self.settings.bis_delay_s, *bis)
            conscious = np.interp(coming, self.settings.conscious_bis, (0, 1))
            return np.where(np.isnan(self.values(labels, start_s, end_s)), np.nan, conscious)
        if self.robust or self.takes_states:
            return stated_consciousness(labels, start_s, end_s)
        return super().conscious(labels, start_s, end_s)

    def advice(self, labels: Sequence[Labels], heads: Collection[str], is_pretrained: bool) -> str | None:
        has_volunteers = any(case.first_rating and not case.valid_bis for case in labels)
        if "awake" not in heads or is_pretrained or has_volunteers:
            return None
        return (
            "No awake volunteers are in the data, so this index may read people who lie still as anaesthetised. "
            "Join them, as with data=ntuh+eegmat."
        )
