"""What a live stream's own stamps tell: which samples came twice or out of order, and where some were lost."""

from collections import deque

import numpy as np

from doa_torch.io.clock import packet_order
from doa_torch.io.losses import LEAST_OF_A_PACKET, find_losses, sizes_of_losses

_HOLD_S = 0.3  # for which samples after a jump wait, as it may be a late or swapped packet
_MEMORY_S = 6.0
_LEAST_BLOCKS = 8  # fewer do not show how much the stamps jitter


class Sequencer:
    """Puts one connection's samples in order. `now` is a monotonic clock's time, and `stamps` are the sender's."""

    def __init__(self, sfreq: float, n_chans: int) -> None:
        self.sfreq = sfreq
        self.waiting = np.zeros((n_chans, 0), np.float32)
        self.waiting_stamps = np.zeros(0)
        self.held_at = np.inf
        self.block_sizes = deque[int](maxlen=64)
        # These are of the samples last released.
        self.stamps = np.zeros(0)
        self.counts = np.zeros(0, int)
        self.sums = np.zeros(0, np.float32)

    @property
    def block_size(self) -> float:
        """How many samples usually come at once."""
        if not self.block_sizes:
            return 0
        return float(np.quantile(self.block_sizes, 0.25))

    def add(self, samples: np.ndarray, stamps: np.ndarray) -> int:
        """Take (n_chans, n) as received, and tell how many of them are new."""
        samples = samples.astype(np.float32)
        is_new = ~self._are_repeats(samples, stamps)
        self.waiting = np.concatenate([self.waiting, samples[:, is_new]], 1)
        self.waiting_stamps = np.append(self.waiting_stamps, stamps[is_new])
        if n_new := int(is_new.sum()):
            self.block_sizes.append(n_new)
        return n_new

    def _are_repeats(self, samples: np.ndarray, stamps: np.ndarray) -> np.ndarray:
        """A repeat has an earlier sample's stamp and value, and is no mere neighbour in a packet of one stamp."""
        known = np.concatenate([self.stamps, self.waiting_stamps, stamps])
        sums = np.concatenate([self.sums, self.waiting.sum(0), samples.sum(0)])
        # As complex numbers, the pairs of a stamp and a value can be compared at once.
        _, firsts, which = np.unique(
            known + 1j * sums, return_index=True, return_inverse=True, equal_nan=False
        )
        packet = np.cumsum(np.diff(known, prepend=np.nan) != 0)
        earlier = firsts[which]
        is_apart = (packet[earlier] < packet) | (np.bincount(packet)[packet] == 2)
        return ((earlier < np.arange(len(known))) & is_apart)[-len(stamps) :]

    def _losses(self, lateness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the samples that follow a loss, and how many were lost before each."""
        least = LEAST_OF_A_PACKET * self.block_size
        if len(self.block_sizes) >= _LEAST_BLOCKS:
            # Stamps that never fall back are exact, and show the loss of a single sample.
            least = min(least, 4 * (np.maximum.accumulate(lateness) - lateness).max())
        places = find_losses(lateness, len(lateness), least)
        return places, np.rint(sizes_of_losses(lateness, places, round(self.sfreq))).astype(np.int64)

    def release(self, now: float) -> tuple[np.ndarray, np.ndarray]:
        """The samples whose order is sure, and how many the stamps say were lost just before each."""
        n_waiting = len(self.waiting_stamps)
        n_known = len(self.stamps)
        skips = np.zeros(n_waiting, np.int64)
        if not n_waiting:
            return self.waiting, skips
        order = np.r_[tuple(packet_order(self.waiting_stamps, np.arange(n_waiting), 1 / self.sfreq))]
        self.waiting = self.waiting[:, order]
        stamps = np.append(self.stamps, self.waiting_stamps[order])
        next_count = self.counts[-1] + 1 if n_known else 0
        counts = np.append(self.counts, next_count + np.arange(n_waiting))
        n_ready = n_waiting
        for place, n_lost in zip(*self._losses((stamps - stamps[0]) * self.sfreq - counts)):
            if place < n_known:
                continue
            self.held_at = min(self.held_at, now)
            if now - self.held_at < _HOLD_S and stamps[-1] - stamps[place] < _HOLD_S:
                n_ready = place - n_known
                break
            skips[place - n_known] = n_lost
        if n_ready == n_waiting:
            self.held_at = np.inf
        ready, self.waiting = np.split(self.waiting, [n_ready], 1)
        counts[n_known:] += skips.cumsum()
        stop = n_known + n_ready
        remembered = slice(max(0, stop - round(_MEMORY_S * self.sfreq)), stop)
        self.waiting_stamps = stamps[stop:]
        self.stamps = stamps[remembered]
        self.counts = counts[remembered]
        self.sums = np.append(self.sums, ready.sum(0))[remembered]
        return ready, skips[:n_ready]
