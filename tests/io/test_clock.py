"""Stamps that are rounded or jitter never invent a rate or a gap."""

from typing import NamedTuple

import numpy as np
import pytest

from doa_torch import InputError
from doa_torch.io.clock import clock_of_stamps


class Link(NamedTuple):
    """A device, and the computer that stamps what it sends."""

    sfreq: float
    duration_s: float
    packet: int = 1
    rounding_s: float = 0
    jitter_s: float = 0
    slot_s: float = 0  # a radio sends only at whole multiples of this
    counts_back: bool = False  # whether a packet's earlier rows get earlier stamps
    n_losses: int = 0

    @property
    def blur_s(self):
        return self.rounding_s + self.jitter_s + self.slot_s

    def stamped(self, rng):
        """The true number of each sample that arrived, and its stamp."""
        packets = np.arange(int(self.duration_s * self.sfreq / self.packet))
        is_kept = np.ones(len(packets), bool)
        # No reader could tell a loss from a blur of its own size.
        least = 1 + int(3 * self.blur_s * self.sfreq / self.packet)
        for part in np.array_split(packets, 2 * self.n_losses + 1)[1::2]:
            first = rng.choice(part[: len(part) // 2])
            is_kept[first : first + least * rng.integers(1, 4)] = False
        arrivals = rng.uniform(0, 60) + (packets[is_kept] + 1) * self.packet / self.sfreq
        delays = rng.choice([rng.uniform(0, 1, len(arrivals)), rng.exponential(0.2, len(arrivals))])
        arrivals = np.maximum.accumulate(arrivals + self.jitter_s * delays)
        if self.slot_s:
            arrivals = np.ceil(arrivals / self.slot_s) * self.slot_s
        within = np.arange(self.packet)
        stamps = (arrivals[:, None] + self.counts_back * (within - self.packet) / self.sfreq).ravel()
        if self.rounding_s:
            stamps = np.floor(stamps / self.rounding_s) * self.rounding_s
        return (packets[is_kept, None] * self.packet + within).ravel(), stamps


def any_link(rng):
    rounding_s = rng.choice([0, 0, 0.001, 0.01, 0.1, 1, 60])
    return Link(
        sfreq=rng.choice([100, 125, 128, 200, 250, 256, 500, 124.28, 178.153, rng.uniform(90, 520)]),
        duration_s=rng.uniform(30, 120) + rounding_s * rng.uniform(3, 10) + 60 * (rounding_s == 1),
        packet=rng.choice([1, 1, 4, 10, 12, 16, 25, 32, 50]),
        rounding_s=rounding_s,
        jitter_s=rng.choice([0, 0, 0.002, 0.02, 0.1]),
        slot_s=rng.choice([0, 0, 0, 0.0075, 0.01125, 0.015625]),
        counts_back=rng.random() < 0.4,
        n_losses=rng.choice([0, 0, 1, 3]) * (rounding_s < 60),
    )


def clock_of(stamps, expected=None):
    return clock_of_stamps(stamps, lambda picks, start, stop: np.arange(start, stop)[None], expected)


def assert_true_to(link, seed):
    samples, stamps = link.stamped(np.random.default_rng(seed))
    clock = clock_of(stamps)
    placed = clock.sample_of(np.arange(len(samples)))
    true_gaps = np.flatnonzero(np.diff(samples) > 1)
    found_gaps = np.flatnonzero(np.diff(placed) != 1)
    blur = 1 + link.blur_s * link.sfreq
    assert clock.sfreq == pytest.approx(link.sfreq, rel=0.005), link
    assert found_gaps == pytest.approx(true_gaps, abs=blur + link.packet), link
    assert np.diff(placed)[found_gaps] == pytest.approx(np.diff(samples)[true_gaps], abs=blur, rel=0.01), link


def test_the_clock_finds_the_truth_or_asks_for_the_rate():
    n_asked = 0
    for seed in (*range(120), 273, 355):  # these two have stamps that look like the loss of one sample
        try:
            assert_true_to(any_link(np.random.default_rng(seed)), seed)
        except InputError as error:
            assert "--sfreq" in str(error)
            n_asked += 1
    assert n_asked < 8


@pytest.mark.parametrize(
    "link",
    [
        Link(128, 60, rounding_s=0.1),
        Link(128, 400, rounding_s=60),
        Link(200, 20, packet=16, slot_s=0.01125),
        Link(200, 20, packet=16, slot_s=0.01125, counts_back=True),
        Link(125, 600, packet=128, rounding_s=1),
        Link(250, 60, packet=16, rounding_s=1),
        Link(250, 60, packet=4, slot_s=0.015625),
        Link(800, 20, rounding_s=0.001),
    ],
    ids=str,
)
def test_rounding_alone_gives_the_exact_rate_and_no_gap(link):
    samples, stamps = link.stamped(np.random.default_rng(0))
    clock = clock_of(stamps)
    assert (clock.sfreq, clock.n_times) == (link.sfreq, len(samples))


@pytest.mark.parametrize("jitter_s", [0, 0.015])
@pytest.mark.parametrize("counts_back", [False, True])
def test_frequent_losses_of_single_packets_are_all_found(jitter_s, counts_back):
    rng = np.random.default_rng(0)
    samples, stamps = Link(256, 60, 12, jitter_s=jitter_s, counts_back=counts_back).stamped(rng)
    is_kept = np.append(True, rng.random(len(samples) // 12 - 1) > 0.05).repeat(12)
    clock = clock_of(stamps[is_kept])
    assert clock.sfreq == 256
    steps = np.diff(clock.sample_of(np.arange(is_kept.sum())))
    np.testing.assert_allclose(steps, np.diff(samples[is_kept]), atol=256 * jitter_s)


def test_a_link_that_loses_every_fortieth_packet_keeps_its_rate():
    samples, stamps = Link(200, 60, 16).stamped(np.random.default_rng(0))
    is_kept = samples // 16 % 40 != 20
    clock = clock_of(stamps[is_kept])
    assert (clock.sfreq, clock.n_times) == (200, len(samples))


def test_a_backlog_that_is_stamped_on_arrival_is_no_gap():
    stamps = np.arange(60 * 250) // 10 / 25
    stamps[5000:5750] = stamps[5750] - np.linspace(0.01, 0.001, 750)
    clock = clock_of(stamps)
    assert (clock.sfreq, clock.n_times) == (250, len(stamps))


def test_a_gap_among_whole_minutes_is_said_to_be_vague():
    samples = np.r_[: 128 * 200, 128 * 210 : 128 * 480]
    with pytest.warns(UserWarning, match="step by 60 s"):
        clock = clock_of(samples // (128 * 60) * 60.0)
    assert (clock.sfreq, clock.n_times) == (128, 128 * 480)


def test_the_first_minute_may_begin_at_any_second():
    clock = clock_of((37 + np.arange(128 * 400) / 128) // 60 * 60)
    assert clock.drift.place(120.0) == pytest.approx(120 - 37, abs=0.01)
