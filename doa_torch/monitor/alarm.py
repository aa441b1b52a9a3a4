"""The alarm for a return toward consciousness."""

from dataclasses import dataclass

import numpy as np

from doa_torch.errors import require_positive

_ARM_S, _RELEASE_S = 30, 10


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
        self.settings, self.step_s = settings, step_s
        self.armed = self.raised = False
        self.high_s = self.low_s = 0.0

    def push(self, p_conscious: np.ndarray) -> np.ndarray:
        threshold, hold_s, states = self.settings.threshold, self.settings.hold_s, []
        for p in p_conscious.tolist():
            if p == p:  # not NaN
                self.high_s = self.high_s + self.step_s if p >= threshold else 0.0
                self.low_s = self.low_s + self.step_s if p < threshold / 2 else 0.0
                self.armed = self.armed or self.low_s >= _ARM_S
                self.raised = self.low_s < _RELEASE_S if self.raised else self.armed and self.high_s >= hold_s
            states.append(self.raised)
        return np.array(states, np.int64)
