"""Whether a live stream sends at the rate at which it is read."""

from collections import deque

import numpy as np

TRIAL_S = 3.0  # of arrivals that prove a rate. No reading comes sooner
WRONG_RATE = 0.08  # a pace this far off is another rate
_BACKLOG = 4.0  # a pace so many times faster is a backlog
_MEMORY_S = 6.0


class Pace:
    """The latest arrivals, with no stall among them."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.n_samples = 0
        self.arrivals = deque[tuple[float, int, float]]()  # when, how many so far, and the last stamp

    @property
    def span_s(self) -> float:
        if not self.arrivals:
            return 0
        return self.arrivals[-1][0] - self.arrivals[0][0]

    def add(self, now: float, n_samples: int, last_stamp: float) -> None:
        self.n_samples += n_samples
        self.arrivals.append((now, self.n_samples, last_stamp))
        while len(self.arrivals) > 8 and self.arrivals[0][0] < now - _MEMORY_S:
            self.arrivals.popleft()

    def wrong_rate(self) -> float | None:
        """The rate at which samples really come, if most seconds agree that it is not the stated one."""
        times, counts, stamps = np.array(self.arrivals).reshape(-1, 3).T
        later = np.searchsorted(times, times + 1)
        if not (known := later < len(times)).any():
            return None
        passed = times[later[known]] - times[known]
        stamped = stamps[later[known]] - stamps[known]
        counted = counts[later[known]] - counts[known]
        low, pace, high = np.quantile(counted / passed / self.sfreq, (0.2, 0.5, 0.8))
        is_backlog = high > _BACKLOG and abs(np.median(stamped / counted) * self.sfreq - 1) < WRONG_RATE
        is_agreed = low > 1 + WRONG_RATE / 2 or high < 1 - WRONG_RATE / 2
        if is_backlog or not is_agreed or abs(pace - 1) < WRONG_RATE:
            return None
        by_stamps = (counts[-1] - counts[0]) / max(stamps[-1] - stamps[0], 1e-9)
        if abs(by_stamps / pace / self.sfreq - 1) < WRONG_RATE / 2:  # honest stamps are finer than arrivals
            return by_stamps
        return np.polyfit(times - times[0], counts, 1)[0]
