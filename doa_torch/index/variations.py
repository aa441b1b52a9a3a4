"""A recording as another head, another theatre and another recorder might have given it.

Whatever is no sign of the state is added to both states alike. Otherwise the heads would take it for one.
The exceptions are what would hide the very signs that a label stands for, such as cautery under waking.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import irfft, rfft
from scipy.ndimage import uniform_filter1d

from doa_torch import functional as F
from doa_torch.index.interference import Interference
from doa_torch.io.labels import Labels
from doa_torch.io.recording import Recording, with_channels
from doa_torch.pipeline.quality import Quality, judge_seconds

RATES = (100.0, 125.0, 125.0, 128.0, 128.0, 160.0, 200.0)
_PIECE_S = 240  # each gets settings of its own
_MADE_UP_S = 60
_BIS_LEAD_S = 25


class _States(NamedTuple):
    """From 0 to 1 at each sample."""

    awake: np.ndarray
    deep: np.ndarray


def _filtered(made: Interference, signal: np.ndarray, gains: np.ndarray) -> np.ndarray:
    return irfft(rfft(signal) * gains.astype(np.float32), made.n_times)


def _size_of_rhythms(made: Interference, signal: np.ndarray) -> float:
    return float(_filtered(made, signal, (made.hz >= 4) & (made.hz <= 25)).std()) + 1e-6


def _low_pass(made: Interference, edge_hz: float, order: float) -> np.ndarray:
    """A Butterworth filter's gains, down to a millionth."""
    return 1 / np.hypot(1, np.minimum(made.hz / edge_hz, 1e6 ** (1 / order)) ** order)


def _recorder_gains(made: Interference, harsh: bool) -> np.ndarray:
    hz = made.hz
    uniform = made.rng.uniform
    gains = hz / np.hypot(hz, made.between(0.02, 0.8))
    gains /= np.hypot(1, (hz / uniform(50, 200)) ** int(made.rng.integers(1, 4)))
    if not harsh:
        return gains
    if made.sometimes(0.35):  # from a gentle slope to a cliff, as monitors and cleaned data sets have them
        gains *= _low_pass(made, made.between(23, 46), order=made.between(2, 100))
    if made.sometimes(0.25):  # a cliff just under the mains
        gains *= _low_pass(made, uniform(42, 48), order=made.between(8, 60))
    if made.sometimes(0.2):  # a slope that starts within the beta band
        gains /= 1 + (hz / made.between(18, 45)) ** uniform(1.5, 4)
    if made.sometimes(0.3):
        gains /= np.hypot(1, (uniform(0.4, 3.5) / np.maximum(hz, 0.01)) ** uniform(1, 5))
    return gains


def _without_ntuh(made: Interference, signal: np.ndarray) -> np.ndarray:
    """NTUH's recorder weakens slow waves, and has a high floor above 30 Hz. Many others do neither."""
    hz = made.hz
    gains = np.ones(len(hz))
    if made.sometimes(0.5):
        gains *= np.hypot(hz, made.between(0.5, 3)) / np.hypot(hz, 0.4)
    if made.sometimes(0.5):
        knee = made.rng.uniform(24, 32)
        gains *= 10 ** (-made.rng.uniform(0, 12) / 20 * np.interp(hz, (knee, knee + 10), (0, 1)))
    return _filtered(made, signal, gains)


def _recorded(made: Interference, signal: np.ndarray, size: float, harsh: bool) -> np.ndarray:
    """Through a recorder's filters, gain, noise, hum and converter."""
    uniform = made.rng.uniform
    gain = made.between(0.33, 3.3) if harsh and made.sometimes(0.4) else made.between(0.5, 2.1)
    signal = gain * _filtered(made, signal, _recorder_gains(made, harsh))
    if harsh and made.sometimes(0.4):  # a DC amplifier's drift
        signal += made.between(20, 400) * made.drift()
    if harsh and made.sometimes(0.2):  # filtered afterwards and stored as floats, so its stop band is empty
        return signal
    if made.sometimes(0.7):
        signal += gain * size * (0.06 * made.rng.random() ** 2 * made.white() + uniform(0, 1) * made.hum())
    if harsh and size and made.sometimes(0.45):  # as dense at every rate
        signal += uniform(1, 3.6) * np.sqrt(np.float32(made.sfreq / 125)) * made.white()
    step = made.between(0.01, 0.4)
    return np.round(signal / step) * np.float32(step)


def _other_rhythms(made: Interference, signal: np.ndarray, size: float, states: _States) -> np.ndarray:
    """Other people, references and drugs."""
    hz = made.hz
    uniform = made.rng.uniform
    nepers = np.zeros(len(hz))
    if made.sometimes(0.5):
        nepers += np.interp(np.log(hz.clip(0.5)), np.linspace(-0.7, 4, 8), made.rng.normal(0, 0.25, 8))
    for _ in range(4 * made.sometimes(0.6)):  # narrow bumps and dips of about 4 dB
        nepers += made.rng.normal(0, 0.46) * np.exp(-0.5 * ((hz - uniform(3, 35)) / uniform(0.7, 2)) ** 2)
    # Between the two states, the shape is all there is to tell the depth by.
    signal = signal + np.maximum(*states) * _filtered(made, signal, np.expm1(nepers))
    if states.deep.any() and made.sometimes(0.25):
        spindles = made.noise(np.exp(-(((hz - uniform(8.5, 14)) / uniform(0.7, 2.5)) ** 2)))
        signal += states.deep * uniform(0, 1.2) * size * spindles
    if made.sometimes(0.3):  # waves that are not quite round, which gives alpha a harmonic
        alpha = _filtered(made, signal, np.exp(-(((hz - 10.5) / 4) ** 4)))
        spread = alpha.std() + 1e-6
        signal += uniform(-0.35, 0.35) * alpha.clip(-3 * spread, 3 * spread) ** 2 / spread
    return signal


def _body(made: Interference, size: float, states: _States) -> np.ndarray:
    """Eyes, muscles and movement. Under anaesthesia they are rarer, and slow waves stand in for the last."""
    uniform = made.rng.uniform
    added = np.zeros(made.n_times, np.float32)
    blinking = states.awake * made.sometimes(0.4) + states.deep * made.sometimes(0.15)
    if blinking.any():
        added += blinking * size * made.between(2, 20) * made.blinks()
    tone = states.awake * made.sometimes(0.3) * made.between(0.1, 1.5)
    tone += states.deep * made.sometimes(0.15) * made.between(0.05, 0.25)
    if tone.any():
        added += tone * size * made.muscle()
    if states.awake.any() and made.sometimes(0.45):
        # Sweat gives the slowest waves and the largest. Eyes and movement reach further up.
        knee_hz = made.between(0.3, 1.8)
        added += states.awake * size * made.between(0.6, 14) / knee_hz**0.5 * made.slow_waves(knee_hz)
    if states.deep.any() and made.sometimes(0.35):
        added += states.deep * size * made.between(0.4, 12) * made.slow_waves(uniform(0.5, 2))
    return added


def _with_suppression(made: Interference, signal: np.ndarray, deep: np.ndarray) -> np.ndarray:
    """Bursts may be small and have few rhythms, and slow waves go on through the spells."""
    uniform = made.rng.uniform
    hz = made.hz.clip(1)
    bursts = signal if made.sometimes(0.6) else made.noise(hz ** -uniform(0.6, 1.1) * (made.hz > 0.3))
    rhythms = _size_of_rhythms(made, bursts)
    burst_uv = made.between(2, 20) if bursts is signal else made.between(2, 5)
    floor = made.between(0.3, min(2, burst_uv / 2.5)) * 1.6 * made.noise(hz ** -uniform(0, 0.5))
    floor += uniform(0, 3) * made.noise(1 / (1 + hz**3))
    is_burst = made.spells(uniform(0.2, 0.85), made.between(5, 20))
    has_begun = made.times > uniform(-0.3, 0.7) * made.times[-1]
    return signal + deep * has_begun * (is_burst * bursts * burst_uv / rhythms + floor - signal)


def _theatre(made: Interference, size: float, deep: np.ndarray) -> np.ndarray:
    added = np.zeros(made.n_times, np.float32)
    if made.sometimes(0.15):
        added += made.between(1.5, 40) * made.line()
    if made.sometimes(0.25):
        added += made.between(15, 200) * made.heartbeats()
    if made.sometimes(0.25):  # weak cautery, where BIS shows that it is no waking
        added += deep * size * made.between(0.15, 1.2) * made.white() * (made.wandering(20) > 0.3)
    return added


def _without_alpha(made: Interference, signal: np.ndarray) -> np.ndarray:
    """Anaesthesia as in the old, the frail and the very deep: the signal's ups and downs, with a steep power law.

    It gets no muscle, cautery or loud noise. With those and no alpha, it could not be told from emergence.
    """
    uniform = made.rng.uniform
    exponent = uniform(2.1, 3.2)
    # It falls by about 17 dB or more from 1 to 10 Hz, which waking EEG at rest seldom does.
    knee_hz = uniform(0.8, np.interp(exponent, (2.1, 3.2), (1, 3)))
    power = 1 / (1 + (made.hz / knee_hz) ** exponent)
    if made.sometimes(0.6):  # what is left of alpha, or a little beta. With more, it would be waking EEG
        hump = np.exp(-0.5 * ((made.hz - uniform(8, 20)) / uniform(2, 5)) ** 2)
        power *= 10 ** (uniform(0, 5) * hump / 10)
    bins_per_hz = round(made.n_times / made.sfreq)
    own_power = uniform_filter1d(np.abs(rfft(signal)).astype(float) ** 2, bins_per_hz)
    reshaped = _filtered(made, signal, np.sqrt(power / own_power.clip(1e-6)))
    rhythms = reshaped / _size_of_rhythms(made, reshaped)
    # A steep fall onto a high floor would be waking EEG under movement.
    floor = made.between(0.25, 1) * np.interp(exponent, (2.1, 3.2), (0.32, 0.16))
    eeg = made.between(4.5, 18) * (rhythms + floor * made.white())
    lines_and_ecg = _theatre(made, size=0, deep=np.zeros(1))
    # Only its slow waves tell a gentle fall from waking EEG, and drift or a steep filter would hide them.
    return _recorded(made, eeg + lines_and_ecg, size=0, harsh=exponent > 2.7)


def _vary(piece: np.ndarray, made: Interference, bis: np.ndarray, harsh: bool) -> np.ndarray:
    """`piece` is whole seconds long, and `bis` has a value for each."""
    some = piece[::7]
    size = float(1.5 * np.median(np.abs(some - np.median(some))))
    original = rfft(piece - piece.mean())[: len(made.hz)]
    signal = irfft(original * (made.n_times / len(piece)), made.n_times)
    ramps = (((75, 85), (0, 1)), ((45, 60), (1, 0)))
    states = _States(*(np.interp(bis, *ramp).astype(np.float32).repeat(round(made.sfreq)) for ramp in ramps))
    if harsh and np.quantile(bis, 0.95) < 55 and made.sometimes(0.05):
        return _without_alpha(made, signal)
    signal = _other_rhythms(made, _without_ntuh(made, signal), size, states)
    if harsh and np.median(bis) < 45 and made.sometimes(0.25):
        return _recorded(made, _with_suppression(made, signal, states.deep), 0, harsh)
    signal += _body(made, size, states)
    if harsh:
        signal += _theatre(made, size, states.deep)
    # A cliff hides the clearest signs of waking. Waking gets more of them, so that doubt is not read as anaesthesia.
    if harsh and states.awake.all() and made.sometimes(0.18):
        signal = _filtered(made, signal, _low_pass(made, made.between(25, 33), made.between(25, 100)))
    return _recorded(made, signal, size, harsh)


def _depths(labels: Labels, seconds: np.ndarray) -> np.ndarray:
    """On the scale of BIS. 65 is neither awake nor deep, and so gets neither's additions."""
    if bis := labels.valid_bis:
        return np.interp(seconds + _BIS_LEAD_S, *bis)
    depths = np.full(len(seconds), 65.0)
    for interval in labels.first_rating:
        depths[(seconds >= interval.start_s) & (seconds < interval.end_s)] = (
            95 if interval.is_conscious else 50
        )
    return depths


def varied_pieces(
    recording: Recording,
    membership: torch.Tensor,
    labels: Labels,
    sfreq: float,
    rng: np.random.Generator,
    harsh: bool,
) -> Iterator[torch.Tensor]:
    """Pieces (n_regions, n_times) at `sfreq`. `harsh` adds the faults of a theatre, suppression and steep filters."""
    used = membership.any(0).nonzero()[:, 0].tolist()
    recording = with_channels(recording, used)
    membership = membership[:, used]
    for start in range(0, int(recording.duration_s), _PIECE_S):
        seconds = np.arange(start, min(start + _PIECE_S, int(recording.duration_s)))
        first, last = (round(time_s * recording.sfreq) for time_s in (start, seconds[-1] + 1))
        regions = F.region_average(recording.read(first, last), membership)
        made = Interference(len(seconds) * round(sfreq), sfreq, rng)
        varied = np.stack(
            [_vary(row, made, _depths(labels, seconds), harsh) for row in regions.nan_to_num().numpy()]
        )
        # Varying would disguise the faults that real data is rejected for.
        starts = torch.linspace(0, regions.shape[-1] - int(recording.sfreq), len(seconds)).long()
        quality = judge_seconds(regions.unfold(-1, int(recording.sfreq), 1)[:, starts], recording.sfreq)
        varied.reshape(*quality.shape, -1)[(quality >= Quality.clipped).numpy()] = np.nan
        yield torch.from_numpy(varied).float()


def decoy(made: Interference) -> np.ndarray:
    """A loose electrode, through the same recorders as the EEG, so that their drift tells nothing."""
    signal = made.loose_electrode()
    # It is seldom quiet or loud enough for a rule to reject it.
    size = made.between(2.5, 12) / np.diff(signal).std()
    return _recorded(made, size * signal, 0.0, True) if made.sometimes(0.75) else size * signal


def made_up_waking(made: Interference) -> np.ndarray:
    """Noise with the spectrum of someone at rest: a gentle fall, and often an alpha rhythm."""
    uniform = made.rng.uniform
    hz = made.hz.clip(1)
    power = hz ** -uniform(0.9, 1.7) + made.between(0.0005, 0.02)
    power *= 1 + made.between(0.3, 40) * np.exp(-0.5 * ((hz - uniform(8.5, 11.5)) / uniform(0.6, 1.3)) ** 2)
    power *= 1 + uniform(0, 1.5) * np.exp(-0.5 * ((hz - uniform(17, 24)) / 4) ** 2)
    signal = made.between(4, 26) * made.noise(np.sqrt(power))
    return _vary(signal, made, np.full(_MADE_UP_S, 95.0), True)


def made_up_anaesthesia(made: Interference) -> np.ndarray:
    """Noise with the spectrum of maintenance. With alpha, it has slow waves and a fall of 14 to 22 dB at 13-30 Hz."""
    if made.sometimes(0.34):
        return _without_alpha(made, made.white())
    uniform = made.rng.uniform
    hz = made.hz.clip(1)
    fall = uniform(14, 22)
    knots = (1, 5, 9, 13, 30, 47)
    theta = uniform(1, 8)
    decibels = np.interp(
        hz, knots, (theta + uniform(3, 14), theta, theta + uniform(-2, 1), 0, -fall, -fall - uniform(1, 9))
    )
    alpha_hz = uniform(8, 12)
    decibels += uniform(0, 9) * np.exp(-0.5 * ((hz - alpha_hz) / uniform(0.7, 1.5)) ** 2)
    decibels += uniform(0, 6) * made.sometimes(0.4) * np.exp(-0.5 * ((hz - 2 * alpha_hz) / 2) ** 2)
    signal = made.between(8, 35) * made.noise(10 ** (decibels / 20))
    return _vary(signal, made, np.full(_MADE_UP_S, 45.0), True)


def made_up_pieces(
    make: Callable[[Interference], np.ndarray], hours: float, sfreq: float, rng: np.random.Generator
) -> Iterator[torch.Tensor]:
    made = Interference(_MADE_UP_S * round(sfreq), sfreq, rng)
    for _ in range(round(hours * 3600 / _MADE_UP_S)):
        yield torch.from_numpy(make(made)).float()
