import numpy as np
import pytest

from doa_torch.monitor.alarm import Alarm, AlarmSettings
from doa_torch.monitor.timeline import Timeline


def states(*stretches, **settings):
    p_conscious = np.concatenate([np.full(length, p) for p, length in stretches])
    return np.flatnonzero(Alarm(AlarmSettings(**settings), 1).push(p_conscious)).tolist()


def test_the_alarm_needs_anaesthesia_first_and_its_hold_time():
    assert states((0.9, 100)) == states((0.1, 40), (0.9, 4), (0.1, 5), (0.9, 4)) == []
    assert states((0.1, 40), (0.9, 6)) == [44, 45]
    assert states((0.1, 40), (0.6, 3), threshold=0.5, hold_s=2) == [41, 42]


def test_neither_a_dip_nor_a_lost_signal_ends_the_alarm():
    assert states((0.1, 40), (0.9, 5), (0.5, 30), (np.nan, 30), (0.1, 20)) == list(range(44, 114))


def delivered(packets):
    """Packets of (first sample, count, lateness of the stamps, arrival) at 100 Hz; None is a poll that finds none."""
    timeline, parts = Timeline(100, 1, 0), []
    for first, count, late, now in packets:
        samples = np.arange(first, first + count)
        parts.append(
            timeline.place(samples[None], samples / 100 + late, now) if count else timeline.silence(now)
        )
    return np.concatenate(parts, 1)[0]


def test_jitter_is_no_gap():
    late = np.random.default_rng(0).uniform(0, 0.03, 200)
    assert delivered([(10 * n, 10, late[n], n / 10) for n in range(200)]).tolist() == list(range(2000))


@pytest.mark.parametrize("polls", [[], [(0, 0, 0, 11.5), (0, 0, 0, 12.9)]], ids=["dropped", "stalled"])
def test_lost_samples_keep_later_times_right(polls):
    found = delivered([(0, 1000, 0, 10), *polls, (1300, 100, 0, 14)])
    np.testing.assert_array_equal(found, np.r_[:1000, [np.nan] * 300, 1300:1400])
