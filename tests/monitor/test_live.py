import numpy as np
import pytest

from doa_torch import InputError
from doa_torch.monitor.timeline import Timeline
from doa_torch.targets.alarm import Alarm, AlarmSettings, TechnicalAlarm


def states(*stretches, **settings):
    p_conscious = np.concatenate([np.full(length, p) for p, length in stretches])
    return np.flatnonzero(Alarm(AlarmSettings(**settings), 1).push(p_conscious)[0]).tolist()


def test_the_alarm_needs_anaesthesia_first_and_its_hold_time():
    assert states((0.9, 100)) == states((0.1, 40), (0.9, 4), (0.1, 5), (0.9, 4)) == []
    assert states((0.1, 40), (0.9, 6)) == [44, 45]
    assert states((0.1, 40), (0.6, 3), threshold=0.5, hold_s=2) == [41, 42]


def test_neither_a_dip_nor_a_lost_signal_ends_the_alarm():
    assert states((0.1, 40), (0.9, 5), (0.5, 30), (np.nan, 30), (0.1, 20)) == list(range(44, 114))


def test_the_technical_alarm_follows_silence_or_muscle():
    def rows(trusted, emg_db, asleep):
        alarm, parts = (
            TechnicalAlarm(1),
            zip(*(np.split(np.broadcast_to(one, 60), [7, 33]) for one in (trusted, emg_db, asleep))),
        )
        return np.flatnonzero(np.concatenate([alarm.push(*part) for part in parts])).tolist()

    seconds = np.arange(60)
    assert rows((seconds < 10) | (seconds > 41), 0, True) == [39, 40, 41]
    assert rows(True, 30.0 * (seconds >= 49), True) == [58, 59] and rows(True, 30.0, False) == []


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
    found = delivered([*((n, 100, 0, n / 100 + 1) for n in range(0, 1000, 100)), *polls, (1300, 100, 0, 14)])
    np.testing.assert_array_equal(found, np.r_[:1000, [np.nan] * 300, 1300:1400])


def packets(n=100, size=10):
    return [(size * k, size, 0, (k + 1) * size / 100) for k in range(n)]


@pytest.mark.parametrize(
    "sent",
    [
        [one for one in packets() for _ in range(2)],
        [(first, size, 15 * (first >= 500), now) for first, size, _, now in packets()],
        [(first, size, (size - 1 - np.arange(size)) / 100, now) for first, size, _, now in packets(20, 50)],
        [(first + 10 * ((first == 500) - (first == 510)), *rest) for first, *rest in packets()],
    ],
    ids=["twice", "clock_set", "stamped_on_arrival", "swapped"],
)
def test_a_stream_that_lost_nothing_has_no_gap(sent):
    assert delivered([*sent, (0, 0, 0, 10.5), (0, 0, 0, 11)]).tolist() == list(range(1000))


@pytest.mark.parametrize("rate", [50, 78, 200])
def test_a_wrong_rate_is_named_before_any_reading(rate):
    with pytest.raises(InputError, match=f"100 Hz.*--sfreq {rate}\\."):
        delivered([(first, size, 0, now * 100 / rate) for first, size, _, now in packets(round(0.45 * rate))])
