"""The alarm for a return toward consciousness, and the one for a monitor that cannot tell."""

from dataclasses import dataclass

import numpy as np

from doa_torch.errors import require_positive

_ARM_S = 30
_RELEASE_S = 10
_SILENCE_S = 30
MUSCLE_DB = 16.0  # NTUH's patients keep this up for 0.02% of the time below BIS 60
_MUSCLE_S = 10


@dataclass(frozen=True)
class AlarmSettings:
    threshold: float = 0.7
    hold_s: float = 5.0

    def __post_init__(self) -> None:
        require_positive("the alarm's threshold", self.threshold, 1)
        require_positive("the alarm's hold time", self.hold_s, 3600)


class Alarm:
    """Armed by 30 s of unconsciousness; raised after `hold_s` at the threshold; released after 10 s below half of it.

    A row with no reading changes nothing, so a lost signal neither raises nor silences it.
    """

    def __init__(self, settings: AlarmSettings, step_s: float) -> None:
        self.settings = settings
        self.step_s = step_s
        self.armed = self.raised = False
        self.high_s = self.low_s = self.asleep_s = 0.0

    def push(self, p_conscious: np.ndarray, deep: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """For each row, 1 if the alarm is raised, and whether it is armed.

        Rows that are `deep` by other evidence arm it even if a fault keeps `p_conscious` in doubt.
        """
        threshold = self.settings.threshold
        is_low = p_conscious < threshold / 2
        is_asleep = is_low if deep is None else is_low | (deep & (p_conscious < threshold))
        states = []
        for flags in np.stack(
            [np.isfinite(p_conscious), p_conscious >= threshold, is_low, is_asleep], 1
        ).tolist():
            has_reading, *evidence = flags
            if has_reading:
                self._take(*evidence)
            states.append(self.armed + self.raised)
        levels = np.array(states, np.int64)
        return levels // 2, levels > 0

    def _take(self, is_high: bool, is_low: bool, is_asleep: bool) -> None:
        """Each count of seconds starts again with a row that breaks its run."""
        self.high_s = (self.high_s + self.step_s) * is_high
        self.low_s = (self.low_s + self.step_s) * is_low
        self.asleep_s = (self.asleep_s + self.step_s) * is_asleep
        self.armed = self.armed or self.asleep_s >= _ARM_S
        if self.raised:
            self.raised = self.low_s < _RELEASE_S
        else:
            self.raised = self.armed and self.high_s >= self.settings.hold_s


class TechnicalAlarm:
    """Raised after 30 s without a trustworthy reading, or after 10 s of strong muscle activity in a patient who was
    anaesthetised. It ends with its cause.
    """

    def __init__(self, step_s: float) -> None:
        self.step_s = step_s
        self.lengths = np.zeros((2, 1), int)

    def push(self, trusted: np.ndarray, emg_db: np.ndarray | None, asleep: np.ndarray) -> np.ndarray:
        causes = np.stack([~trusted, asleep & (emg_db is not None and emg_db >= MUSCLE_DB)])
        rows = np.arange(1, len(trusted) + 1)
        lengths = rows - np.maximum.accumulate(np.where(causes, -self.lengths, rows), 1)
        self.lengths = lengths[:, -1:]
        silent_s, tense_s = lengths * self.step_s + 1e-9
        return ((silent_s >= _SILENCE_S) | (tense_s >= _MUSCLE_S)).astype(np.int64)
