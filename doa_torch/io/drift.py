"""How far a recording's time stamps and its samples run apart."""

from typing import NamedTuple

import numpy as np

_LEAST_S = 0.5  # less than this moves no label
_SMOOTHED_S = 10


class Drift(NamedTuple):
    """At `stamp_s` after the first stamp, the stamps are `ahead_s` ahead of the time that the samples count."""

    stamp_s: np.ndarray
    ahead_s: np.ndarray

    def place(self, stamp_s: np.ndarray | float) -> np.ndarray:
        """Seconds after the first stamp by the wall's clock -> seconds of the recording."""
        return stamp_s - np.interp(stamp_s, self.stamp_s, self.ahead_s)

    def describe(self) -> str:
        most = self.ahead_s[np.abs(self.ahead_s).argmax()]
        return (
            f"its time stamps run up to {abs(most):.1f} s ({abs(most) / self.stamp_s[-1]:.1%}) "
            f"{'ahead of' if most > 0 else 'behind'} its samples"
        )


def drift_of(stamp_s: np.ndarray, sample_s: np.ndarray) -> Drift | None:
    """The drift that the times of some samples by both clocks show, or None if the clocks agree."""
    ahead_s = stamp_s - sample_s
    if len(stamp_s) < 2 or np.abs(ahead_s).max() < _LEAST_S:
        return None
    # The median of each few seconds leaves out the rounding, and packets that came late.
    edges = np.unique(np.maximum.accumulate(stamp_s) // _SMOOTHED_S, return_index=True)[1][1:]
    drift = Drift(
        np.array([np.median(part) for part in np.split(stamp_s, edges)]),
        np.array([np.median(part) for part in np.split(ahead_s, edges)]),
    )
    if np.abs(drift.ahead_s).max() >= _LEAST_S:
        return drift
    return None
