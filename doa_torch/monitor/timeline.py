"""Keep a live stream on real time: whatever is dropped, or comes too late, becomes NaN.

After a stall a sender may skip what it missed or send it all at once, and its stamps may show the stall or hide it. So
its stamps are believed only as far as the time that really passes bears them out. The measure of that is the lag: the
seconds by which the newest sample's place lies behind its arrival.
"""

from collections import deque

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.monitor.pace import TRIAL_S, WRONG_RATE, Pace
from doa_torch.monitor.packets import Sequencer

STALL_S = 1.25  # with rows a second apart, a loss shows within 3 s
_LONGEST_BLOCK_S = 2.0
_JITTER_S = 0.25  # by which the lag may differ from the usual one
_PATIENCE_S = 0.6  # a late sender that has not gained `_GAIN_S` in this time will never catch up
_GAIN_S = 0.1
_MEMORY_S = 6.0
_MOST_DRIFT_S = 1.0
_CRYSTAL = 0.001  # no sound device's clock is further off


class Timeline:
    """Turns what a stream sends into a regular signal. `now` is a monotonic clock's time, `stamps` the sender's."""

    def __init__(self, sfreq: float, n_chans: int, now: float) -> None:
        self.sfreq = sfreq
        self.n_chans = n_chans
        self.origin = now  # when the first sample was due
        self.heard_at = now
        self.placed_at = now
        self.n_placed = 0
        self.n_filled = 0  # NaN given out since then, for samples that may still arrive
        self.n_owed = 0  # lost in stalls, as far as one can tell. A backlog may still bring them
        self.usual_lag = 0.0  # it follows the device's own clock
        self.lags = deque[tuple[float, float]]()  # when, and how much
        self.late_since: tuple[float, float] | None = None  # when, and the lag then
        self.on_trial: list[np.ndarray] = []
        self.is_proven = False
        self.is_astray = False
        self.has_drifted = False
        self.restart()

    def restart(self) -> None:
        """A new connection has stamps of its own."""
        self.sequencer = Sequencer(self.sfreq, self.n_chans)
        self.pace = Pace(self.sfreq)
        self._drop_pending()

    def silence(self, now: float) -> np.ndarray:
        """What to give out while nothing arrives."""
        signal = self._advance(now)
        if now - self.heard_at < self._stall_s():
            return self._vouched(signal)
        tried = np.concatenate([self._gap(0), *self.on_trial], 1)
        if self.on_trial and self.pace.wrong_rate():  # too short to refuse, and too odd to read
            tried[:] = np.nan
        self.on_trial = []
        return np.concatenate([tried, signal], 1)

    def place(self, samples: np.ndarray, stamps: np.ndarray, now: float) -> np.ndarray:
        """(n_chans, n) as received -> the next stretch of the regular signal."""
        if now - self.heard_at >= self._stall_s():
            self.pace = Pace(self.sfreq)
        if not (n_new := self.sequencer.add(samples, stamps)):
            return self.silence(now)
        if not self.n_placed:
            self.n_placed = self.n_filled
            self.n_filled = 0
            self.origin = now - (self.n_placed + n_new) / self.sfreq
        self.heard_at = now
        self.pace.add(now, n_new, stamps[-1])
        self._check_rate()
        return self._vouched(self._advance(now))

    def _gap(self, count: int) -> np.ndarray:
        return np.full((self.n_chans, count), np.nan, np.float32)

    def _drop_pending(self) -> None:
        self.pending = self._gap(0)  # in order, but not yet placed
        self.skips = np.zeros(0, np.int64)  # how many were lost just before each

    def _stall_s(self) -> float:
        return STALL_S * min(max(1, self.sequencer.block_size / self.sfreq), _LONGEST_BLOCK_S)

    def _check_rate(self) -> None:
        """Refuse a stream that comes at a wrong rate. One that strays only later gives gaps meanwhile."""
        if self.pace.span_s < TRIAL_S:
            return
        rate = self.pace.wrong_rate()
        if rate and rate > self.sfreq and self.n_owed + self.n_filled and not self.is_astray:
            return  # it is catching up
        if rate and not self.is_proven:
            raise InputError(self._advice(f"{rate:.0f}"))
        if rate and not self.is_astray:
            notify(f"{self._advice(f'{rate:.0f}')} There are no readings while this lasts.")
        self.is_astray = bool(rate)
        self.is_proven = True

    def _advice(self, rate: str) -> str:
        return (
            f"The stream is read at {self.sfreq:g} Hz, but sends about {rate} samples a second. "
            f"If that is its rate, pass --sfreq {rate}."
        )

    def _vouched(self, signal: np.ndarray) -> np.ndarray:
        """Hold the signal back until the stream's rate is proven, and then give out all of it."""
        self.on_trial.append(signal)
        if not self.is_proven:
            return self._gap(0)
        tried = np.concatenate(self.on_trial, 1)
        self.on_trial = []
        return tried

    def _advance(self, now: float) -> np.ndarray:
        """The next stretch of signal: the samples that are ready, or else NaN for a stall."""
        samples, skips = self.sequencer.release(now)
        self.pending = np.concatenate([self.pending, samples], 1)
        self.skips = np.append(self.skips, skips)
        if self.is_astray:
            self._drop_pending()
        if len(self.skips) and not len(self.sequencer.waiting_stamps) and self._settle():
            return self._placed(now)
        if now - self.placed_at < self._stall_s():
            return self._gap(0)
        n_due = round((now - self.origin - self.usual_lag) * self.sfreq)
        count = max(0, n_due - self.n_placed - self.n_filled)
        self.n_filled += count
        return self._gap(count)

    def _lag(self) -> float:
        return self.heard_at - self.origin - (self.n_placed + self.skips.sum() + len(self.skips)) / self.sfreq

    def _settle(self) -> bool:
        """Make the pending samples end at their arrival. False while their sender may still catch up."""
        if self._lag() < self.usual_lag - _JITTER_S:
            self._doubt_stamps()
        if self._lag() < 0 and not (self.is_proven or self.n_owed or self.n_filled):
            self.origin += self._lag()  # what had piled up before the monitor came is EEG like any other
        lag = self._lag()
        if lag > self.usual_lag + _JITTER_S and self._may_catch_up(lag):
            return False
        has_hurried = lag <= self.usual_lag + _JITTER_S and self.late_since
        if has_hurried or (lag < self.usual_lag - _JITTER_S and self.n_owed):
            self.pace = Pace(self.sfreq)  # that of a backlog says nothing of the rate
        self.late_since = None
        if abs(lag - self.usual_lag) <= _JITTER_S:
            self._follow(lag)
            return True
        # A gap is the chance to give back a little of the drift, so that small errors do not add up.
        self.usual_lag -= np.clip(self.usual_lag, -_GAIN_S, _GAIN_S)
        self.lags.clear()
        n_missing = round((lag - self.usual_lag) * self.sfreq)
        if n_missing > 0:
            self.skips[self.skips.argmax()] += n_missing
        else:
            self._drop_backlog(-n_missing)
        return True

    def _doubt_stamps(self) -> None:
        """Shorten gaps that claim more time than has passed.

        The sender's clock was set, or it stamped a backlog on sending it.
        """
        for place in np.flatnonzero(self.skips):
            n_surplus = max(0, round((self.usual_lag - self._lag()) * self.sfreq))
            n_left = self.skips[place] - n_surplus
            if n_surplus:
                self.skips[place] = n_left if n_left > _JITTER_S * self.sfreq else 0

    def _may_catch_up(self, lag: float) -> bool:
        if not self.late_since or lag < self.late_since[1] - _GAIN_S:
            self.late_since = (self.heard_at, lag)
        return self.heard_at - self.late_since[0] < _PATIENCE_S

    def _drop_backlog(self, n_surplus: int) -> None:
        """Drop samples whose time has been given out as a gap. One NaN marks the join, so no window spans it."""
        count = min(n_surplus, len(self.skips) - 1)
        self.pending = self.pending[:, count:]
        self.pending[:, 0] = np.nan
        self.skips = self.skips[count:]
        self.n_owed = max(0, self.n_owed - count)

    def _follow(self, lag: float) -> None:
        """Let the usual lag follow a device's clock as it drifts. That loses no sample, and so makes no gap."""
        now = self.heard_at
        since_s = now - self.lags[-1][0] if self.lags else 0
        self.lags.append((now, lag))
        while self.lags[0][0] < now - _MEMORY_S:
            self.lags.popleft()
        drift = self.usual_lag / max(now - self.origin, _MEMORY_S)
        # A sender that slowly works off a backlog must not pass for a fast clock.
        fastest = WRONG_RATE
        if self.n_owed:
            fastest = max(_CRYSTAL, -1.5 * drift)
        latest = self.usual_lag + WRONG_RATE * since_s
        self.usual_lag = np.clip(
            min(seen for _, seen in self.lags), self.usual_lag - fastest * since_s, latest
        )
        if abs(self.usual_lag) > _MOST_DRIFT_S - _JITTER_S and not self.has_drifted:
            self.has_drifted = True
            rate = f"{self.sfreq * (1 - drift):.2f}"
            notify(f"The monitor's clock counts samples, and is a second off real time. {self._advice(rate)}")

    def _placed(self, now: float) -> np.ndarray:
        """The pending samples with their gaps, but for the time that has been given out as NaN."""
        places = np.arange(len(self.skips)) + self.skips.cumsum()
        length = int(places[-1]) + 1
        is_new = places >= self.n_filled
        signal = self._gap(max(0, length - self.n_filled))
        signal[:, places[is_new] - self.n_filled] = self.pending[:, is_new]
        self.n_owed += int(self.skips[self.skips > _JITTER_S * self.sfreq].sum())
        self.n_placed += length
        self.n_filled = max(0, self.n_filled - length)
        self.placed_at = now
        self._drop_pending()
        return signal
