"""The rate and the losses that together explain a recording's time stamps."""

from typing import NamedTuple

import numpy as np

from doa_torch.errors import InputError
from doa_torch.io import limits
from doa_torch.io.losses import CATCH_UP_S, LEAST_OF_A_PACKET, find_losses, sizes_of_losses

_USUAL_HZ = np.array(
    "100 125 128 200 250 256 300 400 500 512 1000 1024 2000 2048 2500 4000 4096 5000 8000 8192".split(), float
)
_MOST_DOUBT = 0.005  # of a rate that is taken from the stamps alone
_MOST_DRIFT = 0.05  # of a computer's stamps from the device's samples
_FEW_SAMPLES = 2.5  # stamps that scatter further cannot show the loss of fewer
_LEAST_PACKETS = 4
_LEAST_SKIPS = 4  # fewer cannot show that they come at even intervals
_BEAT_S = 5  # single samples that are skipped more often than this, and evenly, were put on a grid
_TICK_S = 0.02  # the longest slot of a radio, or tick of a computer's clock


class NoRateError(InputError):
    """The stamps do not tell the rate, so a stated one may stand in."""


class Packets(NamedTuple):
    """Rows that share a stamp, as they came together or their stamps were rounded. Most files have one to a row."""

    firsts: np.ndarray  # the place of each one's first stamp
    times: np.ndarray
    counts: np.ndarray  # the sample of each one's last row, which waited least for its stamp
    sizes: np.ndarray

    @property
    def usual_size(self) -> float:
        return float(np.median(self.sizes))

    @property
    def are_of_one_size(self) -> bool:
        return bool((self.sizes == self.usual_size).mean() > 0.95)

    @property
    def usual_interval(self) -> float:
        return float(np.quantile(np.diff(self.times), 0.5, method="lower"))


class Fit(NamedTuple):
    """A straight line through the packets' stamps, with a jump at each loss."""

    step: float  # seconds from one sample to the next
    losses: np.ndarray  # the packets that follow one
    residuals: np.ndarray  # seconds
    offsets: np.ndarray  # each packet's samples from the middle of its stretch


def _nearest_usual(sfreq: float) -> float:
    return float(_USUAL_HZ[np.abs(_USUAL_HZ - sfreq).argmin()])


def is_usual(sfreq: float, within: float = 0.001) -> bool:
    """Whether amplifiers are built for this rate."""
    return abs(_nearest_usual(sfreq) - sfreq) <= within * sfreq


def broad_step(times: np.ndarray, counts: np.ndarray) -> float:
    """Seconds to a sample, over spans so long that jitter hardly matters and so short that most hold no loss."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) != 0)
    times = times[firsts]
    counts = counts[firsts]
    later = np.searchsorted(counts, counts + np.clip(np.ptp(counts) // 8, 1, 1000))
    known = later < len(counts)
    slopes = (times[later[known]] - times[known]) / (counts[later[known]] - counts[known])
    return float(np.median(slopes))


def packets_of(times: np.ndarray, counts: np.ndarray, step: float) -> Packets:
    """Rows that were stamped one by one as they were unpacked count as sharing their stamp."""
    is_shared = np.abs(np.diff(times)) < 0.1 * step * np.diff(counts)
    firsts = np.flatnonzero(np.append(True, ~is_shared))
    lasts = np.append(firsts[1:], len(times)) - 1
    packets = Packets(firsts, times[lasts], counts[lasts], counts[lasts] - counts[firsts] + 1)
    if packets.usual_size > 1 and packets.sizes[-1] < packets.usual_size:
        # The recording may have ended at any time within its last stamp.
        return Packets(*(part[:-1] for part in packets))
    return packets


def _reach(packets: Packets) -> int:
    """Within how many packets a late sender catches up."""
    per_second = 1 / max(packets.usual_interval, float(np.ptp(packets.times)) / len(packets.times) / 2)
    return max(16, round(CATCH_UP_S * per_second))


def _line(packets: Packets, losses: np.ndarray, step: float) -> Fit:
    """One slope through all stretches, which stamps that came very late do not bend."""
    stretch = np.bincount(losses, minlength=len(packets.times)).cumsum()
    weights = np.ones(len(stretch))
    for _ in range(3):
        totals = np.bincount(stretch, weights)
        times = packets.times - (np.bincount(stretch, weights * packets.times) / totals)[stretch]
        offsets = packets.counts - (np.bincount(stretch, weights * packets.counts) / totals)[stretch]
        if (covariance := (weights * times * offsets).sum()) > 0:
            step = float(covariance / (weights * offsets**2).sum())
        residuals = times - offsets * step
        is_outlier = residuals > 3 * np.quantile(np.abs(residuals), 0.75) + step
        if not is_outlier.any():
            break
        weights = np.where(is_outlier, 1e-9, 1)
    return Fit(step, losses, residuals, offsets)


def _refined(packets: Packets, step: float, least: np.ndarray) -> Fit:
    """Fit the rate and the losses in turn, as a better rate shows the losses better, and the reverse."""
    fit = None
    for _ in range(6):
        losses = find_losses(packets.times / step - packets.counts, _reach(packets), least)
        if fit and np.array_equal(losses, fit.losses):
            break
        fit = _line(packets, losses, step)
        step = fit.step
    assert fit
    return fit


def _cost(fit: Fit) -> float:
    """Schwarz's criterion, by which each loss must lessen the scatter enough. Scatter within a sample is free."""
    n_packets = len(fit.residuals)
    scatter = max(float(np.abs(fit.residuals).mean()), 0.25 * fit.step)
    return n_packets * np.log(scatter) + 1.5 * len(fit.losses) * np.log(n_packets)


def _band(fit: Fit) -> float:
    """The seconds within which nearly all stamps lie."""
    return float(np.ptp(np.quantile(fit.residuals, (0.02, 0.98))))


def _least_losses(packets: Packets, step: float) -> np.ndarray:
    """The smallest loss to believe before each packet, in samples.

    Packets are lost whole, but a stamp that was rounded may stand for many packets, and lack just a few.
    """
    size = packets.usual_size
    if size == 1:
        often_share_stamps = np.mean(packets.sizes > 1) > 0.05
        return np.full(len(packets.times), 1.5 if often_share_stamps else 0.0)
    is_on_time = np.diff(packets.times, prepend=-np.inf) < 1.001 * packets.usual_interval
    hidden_packet = max(1.5, min(size, 1 / step) / 4, size / 50)
    return np.where(is_on_time & (packets.sizes < size), hidden_packet, LEAST_OF_A_PACKET * size)


def _without_beat(packets: Packets, fit: Fit, least: np.ndarray) -> Fit:
    """The fit without those losses that come at even intervals, if rounding explains them as well.

    Rounded stamps skip regularly where their unit and the packets do not keep step. True losses are irregular.
    """
    lateness = packets.times / fit.step - packets.counts
    sizes = sizes_of_losses(lateness, fit.losses, _reach(packets))
    skips = sizes[sizes < 1.3 * max(packets.usual_size, _TICK_S / fit.step)]
    if len(skips) < _LEAST_SKIPS:
        return fit
    skip = float(np.median(skips))
    mean_step = fit.step * (1 + skips.sum() / np.ptp(packets.counts))
    smooth = _refined(packets, mean_step, np.maximum(least, 1.4 * skip))
    if _band(smooth) - _band(fit) > skip * fit.step * min(2.2, 1 + 0.04 * len(skips)):
        return fit
    # A link may also lose every so-manieth packet. Its stamps are then exact, and show the rate it was built for.
    decade = np.log10(packets.usual_interval)
    is_rounded = packets.usual_size > 1 and (abs(decade - round(decade)) < 1e-3 or decade > 0)
    is_constant = packets.usual_size == 1 and len(skips) > np.ptp(packets.times) / _BEAT_S
    has_own_rate = is_usual(1 / smooth.step) and abs(smooth.step / fit.step - 1) > 0.002
    if is_rounded or is_constant or has_own_rate or not is_usual(1 / fit.step):
        return smooth
    return fit


def fit_packets(packets: Packets, step: float, expected: float | None) -> Fit:
    """The best fit from several first guesses of the time between samples.

    Frequent losses mislead the broad `step`, and jitter misleads the step between neighbours, so both are tried.
    """
    if len(packets.times) < 2 or (packets.usual_size > 1 and len(packets.times) < _LEAST_PACKETS):
        raise NoRateError("its times change too seldom to tell its rate. Give that with --sfreq.")
    lengths = np.diff(packets.counts)
    near_step = np.quantile(np.diff(packets.times) / lengths, 0.5, weights=lengths, method="inverted_cdf")
    steps = [step]
    if near_step > 0 and abs(near_step / step - 1) > 1e-5:
        steps += [near_step, 1 / (expected or _nearest_usual(1 / near_step))]
    least = _least_losses(packets, step)
    fit = min((_refined(packets, start, least) for start in steps), key=_cost)
    return _without_beat(packets, fit, least)


def lost_before(packets: Packets, fit: Fit, sfreq: float) -> np.ndarray:
    """How many samples were lost just before each packet."""
    # A rate that the stamps bear out is more exact than their own slope.
    step = 1 / sfreq if abs(sfreq * fit.step - 1) < _MOST_DOUBT else fit.step
    sizes = sizes_of_losses(packets.times / step - packets.counts, fit.losses, _reach(packets)) * step * sfreq
    lost = np.zeros(len(packets.times))
    lost[fit.losses] = np.where(sizes < min(_FEW_SAMPLES, _band(fit) * sfreq), 0, sizes)
    # A loss under rounded stamps cuts short the rows before it and the rows after it. It is one gap.
    for place in fit.losses[:-1][np.diff(fit.losses) == 1]:
        if packets.sizes[place] < packets.usual_size:
            lost[place + 1] += lost[place]
            lost[place] = 0
    whole_packets = packets.usual_size * np.rint(lost / packets.usual_size)
    is_whole = np.abs(lost - whole_packets) < 2 * np.abs(fit.residuals).mean() * sfreq
    lost = np.where(is_whole & (whole_packets > 0) & packets.are_of_one_size, whole_packets, lost)
    return np.rint(lost).astype(np.int64)


def _doubt(fit: Fit) -> float:
    """Three standard errors of the rate, as a share of it. Neighbours that err alike count as one."""
    n_independent = 1 + np.count_nonzero(np.diff(fit.residuals > 0))
    scatter = 1.25 * np.abs(fit.residuals).mean()
    spread = np.sqrt(np.mean(fit.offsets**2)) * fit.step
    return float(3 * scatter / max(spread, 1e-9) / np.sqrt(n_independent))


def _rate_of_most(packets: Packets) -> float | None:
    """The rate that most packets have exactly, if there is one."""
    slopes = np.diff(packets.times) / np.diff(packets.counts)
    usual = float(np.median(slopes))
    is_shared = usual > 0 and np.isclose(slopes, usual, rtol=1e-4, atol=0).mean() > 0.6
    if not is_shared:
        return None
    return round(1 / usual, 2)


def settle_rate(packets: Packets, fit: Fit, expected: float | None) -> float:
    """The plainest rate that the stamps bear out. `expected` is what the file, its format or the user says."""
    measured = 1 / fit.step
    if not limits.SFREQ_RANGE[0] <= measured <= limits.SFREQ_RANGE[1]:
        raise NoRateError(
            f"its times give a rate of {measured:.3g} Hz, which EEG cannot have. Give the right one with --sfreq."
        )
    doubt = _doubt(fit)
    unseen_drift = (np.abs(fit.residuals).max() + 1e-7) / max(np.abs(fit.offsets).max() * fit.step, 1e-9)
    leeway = max(doubt, min(unseen_drift, 0.002))
    nominal = _rate_of_most(packets)
    if nominal and abs(nominal / measured - 1) > _MOST_DRIFT:
        nominal = None
    if expected and (expected == nominal or abs(expected / measured - 1) <= leeway):
        return expected
    if doubt > _MOST_DOUBT:
        raise NoRateError(
            f"its times are too rough to tell its rate, which is about {measured:.0f} Hz. Give it with --sfreq."
        )
    for plain in (_nearest_usual(measured), round(measured)):
        if abs(plain / measured - 1) <= leeway:
            return float(plain)
    # Blocks of whole seconds at a usual rate were cut by that rate, however the computer's clock ran meanwhile.
    in_blocks = packets.usual_interval >= 1 and packets.are_of_one_size
    if nominal and in_blocks and is_usual(nominal):
        return nominal
    return round(measured, 4)
