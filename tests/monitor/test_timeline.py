"""Whatever a sender does, the monitor's clock follows real time."""

from typing import NamedTuple

import numpy as np
import pytest

from doa_torch.errors import notices_to
from doa_torch.monitor.timeline import Timeline

POLL_S = 0.1
AFTER_A_STALL = ["skips", "sends_backlog", "pauses"]


class Sender(NamedTuple):
    """Each sample's value is the time at which it was taken."""

    sfreq: float = 100
    block: int = 4
    stalls: tuple = ()  # each is (start_s, length_s)
    after_a_stall: str = "skips"
    stamps_on_sending: bool = True  # as LSL does by default. Else it counts its samples
    backlog_speed: float = 1000
    jitter_s: float = 0
    rounding_s: float = 0
    duration_s: float = 12  # beside its stalls

    def blocks(self, rng):
        """When each arrives, its samples, and their stamps."""
        block_s = self.block / self.sfreq
        within = np.arange(1 - self.block, 1) / self.sfreq
        sent_s = 0
        n_sent = 0
        for taken_s in np.arange(
            block_s, self.duration_s + sum(length for _, length in self.stalls), block_s
        ):
            ends = [start + length for start, length in self.stalls if start < taken_s < start + length]
            if ends and self.after_a_stall != "sends_backlog":
                continue
            earliest_s = max([taken_s + rng.uniform(0, self.jitter_s), *ends])
            sent_s = max(earliest_s, sent_s + block_s / self.backlog_speed)
            n_sent += 1
            counted_s = n_sent * block_s if self.after_a_stall == "pauses" else taken_s
            stamps = 5000 + (sent_s if self.stamps_on_sending else counted_s) + within
            if self.rounding_s:
                stamps = stamps // self.rounding_s * self.rounding_s
            yield sent_s, taken_s + within, stamps


class Seen(NamedTuple):
    signal: np.ndarray
    ahead_s: np.ndarray  # of the monitor's clock, after each poll
    notices: list


def watched(sender, seed=0, read_at=None):
    sfreq = read_at or sender.sfreq
    blocks = list(sender.blocks(np.random.default_rng(seed)))
    polls = np.arange(POLL_S, blocks[-1][0] + POLL_S, POLL_S)
    edges = np.searchsorted([block[0] for block in blocks], [0, *polls], "right")
    timeline = Timeline(sfreq, 1, 0)
    parts = []
    notices = []
    with notices_to(notices.append):
        for now, first, stop in zip(polls, edges, edges[1:]):
            if first == stop:
                parts.append(timeline.silence(now)[0])
                continue
            _, samples, stamps = zip(*blocks[first:stop])
            parts.append(timeline.place(np.concatenate(samples)[None], np.concatenate(stamps), now)[0])
    return Seen(np.concatenate(parts), np.cumsum([len(part) for part in parts]) / sfreq - polls, notices)


def assert_on_time(sender, seed=0):
    signal, ahead_s, notices = watched(sender, seed)
    assert not notices, sender
    assert ahead_s.max() < 1 and ahead_s[-1] > -1, sender
    last = slice(-round(2 * sender.sfreq), None)
    assert np.abs(signal - np.arange(len(signal)) / sender.sfreq)[last].max() < 0.5, sender
    # Samples that were not neighbours are never joined without a NaN, unless real time could not tell.
    assert np.nanmax(np.abs(np.diff(signal))) < 0.4, sender


def any_sender(rng, n_stalls):
    stalls = []
    start_s = rng.uniform(1, 6)
    speed = rng.choice([3, 20, 1000])
    for length_s in np.exp(rng.uniform(np.log(0.05), np.log(30), n_stalls)):
        stalls.append((start_s, length_s))
        start_s += length_s + rng.uniform(3, 5)
    return Sender(
        sfreq=rng.choice([100, 125, 178.153, 256]),
        block=rng.choice([1, 5, 12, 32, 50]),
        stalls=tuple(stalls),
        after_a_stall=rng.choice(AFTER_A_STALL),
        stamps_on_sending=rng.random() < 0.6,
        backlog_speed=speed,
        jitter_s=rng.choice([0, 0.002, 0.02, 0.1]),
        rounding_s=rng.choice([0, 0, 0.001, 0.01]),
        duration_s=12 + 5 * n_stalls + sum(length for _, length in stalls) / (speed - 1),
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(15))
def test_after_stalls_of_any_length_the_clock_is_on_time(seed):
    assert_on_time(any_sender(np.random.default_rng(seed), n_stalls=1 + seed % 3), seed)


@pytest.mark.parametrize("seed", range(10))
def test_jitter_and_rounding_alone_make_no_gap(seed):
    assert np.isfinite(watched(any_sender(np.random.default_rng(seed), n_stalls=0), seed).signal).all()


@pytest.mark.slow
@pytest.mark.parametrize("after_a_stall", AFTER_A_STALL)
@pytest.mark.parametrize("stamps_on_sending", [True, False])
@pytest.mark.parametrize("length_s", [8, 60])
def test_a_stall_counts_once(length_s, stamps_on_sending, after_a_stall):
    assert_on_time(Sender(100, 4, ((5, length_s),), after_a_stall, stamps_on_sending))


def test_a_slow_backlog_is_not_shown_as_live():
    sender = Sender(stalls=((5, 8),), after_a_stall="sends_backlog", stamps_on_sending=False, backlog_speed=2)
    signal = watched(sender._replace(duration_s=20)).signal
    assert np.nanmax(np.abs(signal - np.arange(len(signal)) / 100)) < 0.2
    assert np.isfinite(signal[-200:]).all()


def test_a_short_delay_that_is_made_up_loses_nothing():
    assert np.isfinite(watched(Sender(stalls=((5, 0.8),), after_a_stall="sends_backlog")).signal).all()


def test_blocks_of_two_seconds_are_no_stalls():
    signal = watched(Sender(block=200, duration_s=20)).signal
    assert np.isfinite(signal[-1600:]).all()


@pytest.mark.parametrize("true_rate", [98, 102])
def test_a_drifting_device_gets_no_gap_and_its_rate_is_named(true_rate):
    signal, _, (notice,) = watched(Sender(true_rate, stamps_on_sending=False, duration_s=60), read_at=100)
    assert np.isfinite(signal).all()
    assert float(notice.split("--sfreq ")[1][:-1]) == pytest.approx(true_rate, abs=0.4)
