"""Keep a live stream on a regular clock: whatever is dropped, or comes too late, becomes NaN."""

import numpy as np

STALL_S = 1.25  # with rows a second apart, a loss shows within 3 s
_MAX_JITTER_S = 0.5
_MAX_JUMP_S = 5.0  # beyond the time that really passed; more is a reset clock, not lost samples


class Timeline:
    """`now` is a monotonic clock's time, and `stamps` are the sender's."""

    def __init__(self, sfreq: float, n_chans: int, now: float) -> None:
        self.sfreq, self.n_chans, self.heard_at = sfreq, n_chans, now
        self.last_stamp: float | None = None
        self.n_filled = 0  # NaN given out for samples that may still arrive
        self.jitter_s = _MAX_JITTER_S / 8

    def restart(self) -> None:
        """A new connection has stamps of its own."""
        self.last_stamp = None

    def silence(self, now: float) -> np.ndarray:
        """What to give out while nothing arrives."""
        if now - self.heard_at < STALL_S:
            return np.zeros((self.n_chans, 0), np.float32)
        count = max(0, round((now - self.heard_at) * self.sfreq) - self.n_filled)
        self.n_filled += count
        return np.full((self.n_chans, count), np.nan, np.float32)

    def place(self, samples: np.ndarray, stamps: np.ndarray, now: float) -> np.ndarray:
        """(n_chans, n) as received -> the next stretch of the regular signal."""
        period = 1 / self.sfreq
        jumps = (
            np.diff(stamps, prepend=stamps[0] - period if self.last_stamp is None else self.last_stamp)
            - period
        )
        lost = jumps > min(max(0.6 * period, 4 * self.jitter_s), _MAX_JITTER_S)
        # A late chunk is followed by an early one, so backward jumps tell how unsteady the stamps are.
        self.jitter_s = max(
            self.jitter_s * 0.5 ** (len(stamps) * period), float(np.abs(jumps[~lost]).max(initial=0))
        )
        self.jitter_s = min(self.jitter_s, _MAX_JITTER_S)
        skipped = np.rint(
            np.where(lost, jumps, 0).clip(0, now - self.heard_at + _MAX_JUMP_S) * self.sfreq
        ).astype(int)
        places = np.arange(len(stamps)) + skipped.cumsum()
        signal = np.full((self.n_chans, places[-1] + 1), np.nan, np.float32)
        signal[:, places] = samples
        # Rows for that time have been shown. A sender that merely paused its clock is not held to it.
        shown = 0 if self.last_stamp is None else min(self.n_filled, signal.shape[1] - 1)
        self.last_stamp, self.heard_at, self.n_filled = float(stamps[-1]), now, 0
        return signal[:, shown:]
