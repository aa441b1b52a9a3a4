"""Find the stretches and electrodes that hold no usable EEG."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from doa_torch import functional as F
from doa_torch.functional.dispatch import with_cpu_kernel
from doa_torch.functional.spectrum import spectrum
from doa_torch.functional.suppression import FLAT_S, starts_of_runs
from doa_torch.io.recording import Recording


class Quality(IntEnum):
    """What is wrong with a stretch. Where several things are, the highest value is reported.

    Example:
        >>> max(Quality.noisy, Quality.flat).name
        'flat'
    """

    ok = 0
    settling = 1
    suppressed = 2
    unfamiliar = 3
    low_pass = 4
    noisy = 5
    amplitude = 6
    clipped = 7
    flat = 8
    missing = 9
    not_eeg = 10  # a verdict on whole windows, which no second has
    artefact = 11  # marked by the user


QUALITY_WORDS = np.array([quality.name for quality in Quality])

_CLIPPED_SHARE = 0.08
_CLIPPED_RANGE_UV = 20.0  # a smaller range sits on its extremes by quantisation alone
_RMS_RANGE_UV = (0.1, 500.0)
# Noise at 30-45 Hz must reach both, as awake muscle reaches the share, and large EEG the size.
_NOISY_UV = 12.0
_NOISY_SHARE = 0.12


@with_cpu_kernel("runs")
def held_values(x: Tensor, flat_length: int) -> Tensor:
    """Signs of clipping and of a flat line: (..., n_times) -> (..., 3), or NaN for a window that holds one.

    The first is how many samples repeat the window's highest or lowest value. The second is the range between those
    two, if any do. The third is 1 if a value is repeated `flat_length` times.
    """
    top = x.amax(-1, keepdim=True)
    bottom = x.amin(-1, keepdim=True)
    held = x[..., 1:] == x[..., :-1]
    on_rail = (held & ((x == top) | (x == bottom))[..., 1:]).sum(-1).to(x.dtype)
    flat = starts_of_runs(held, flat_length).any(-1).to(x.dtype)
    found = torch.stack([on_rail, (top - bottom)[..., 0] * (on_rail > 0), flat], -1)
    return found.where(x.isfinite().all(-1, keepdim=True), torch.nan)


def judge_seconds(seconds: Tensor, sfreq: float) -> Tensor:
    """Raw seconds (..., n_times) in microvolts -> `Quality` values (...). Offsets and mains do not count."""
    return measure_seconds(seconds, sfreq)[0]


def measure_seconds(seconds: Tensor, sfreq: float) -> tuple[Tensor, Tensor]:
    """As `judge_seconds`, with each one's powers (..., 3): in all, above 45 Hz, and of muscle at 30-45 Hz."""
    seconds = seconds.detach()
    edge = min(30.0, sfreq / 3)
    on_rail, extent, flat = held_values(seconds, max(2, int(FLAT_S * sfreq))).unbind(-1)
    bands = (0.0, sfreq), (min(45.0, sfreq / 2 - 1), sfreq), (edge, 45.0), (1.0, edge)
    powers = spectrum(seconds, sfreq).in_bands(bands)
    fast = powers[..., 2]
    slow = powers[..., 3]
    power = slow + fast
    quality = ((fast > _NOISY_UV**2) & (fast > _NOISY_SHARE * power)) * int(Quality.noisy)
    for fault, found in (
        (Quality.amplitude, power.clamp(_RMS_RANGE_UV[0] ** 2, _RMS_RANGE_UV[1] ** 2) != power),
        (Quality.flat, flat > 0),
        (Quality.clipped, (on_rail > _CLIPPED_SHARE * sfreq) & (extent > _CLIPPED_RANGE_UV)),
        (Quality.missing, flat.isnan()),
    ):
        quality = quality.masked_fill(found, fault)
    return quality, powers[..., :3]


def name_artefacts(
    quality: np.ndarray, end_s: np.ndarray, length_s: float, artefacts: np.ndarray, sfreq: float
) -> np.ndarray:
    """Windows' `quality` (..., n), with `artefact` for those that miss samples because the user marked them.

    A recording gives NaN for its `artefacts`, (n, 2) in samples at `sfreq`, so that no filter carries them on.
    """
    if not len(artefacts):
        return quality
    # Whole seconds are judged.
    begins_s = np.sort(artefacts[:, 0] // sfreq)
    ends_s = np.sort((artefacts[:, 1] - 1) // sfreq + 1)
    n_begun = np.searchsorted(begins_s, end_s - 1e-6)
    n_ended = np.searchsorted(ends_s, end_s - length_s + 1e-6)
    return np.where((quality == Quality.missing) & (n_begun > n_ended), Quality.artefact, quality)


def sample_seconds(recording: Recording, count: int, until_s: float | None = None) -> Tensor:
    """Up to `count` seconds spread over the recording: (n_chans, n_seconds, n_times)."""
    size = min(int(recording.sfreq), recording.n_times)
    end = min(recording.n_times, round((until_s or recording.duration_s) * recording.sfreq))
    starts = np.linspace(0, end - size, min(count, end // size)).astype(int)
    return torch.stack([recording.read(start, start + size) for start in starts], 1)


def bad_electrodes(recording: Recording, until_s: float | None = None) -> dict[str, str]:
    """The channels to leave out, each with the reason. Unless marked so, they are never all bad."""
    marked = dict.fromkeys(recording.bads, "marked as bad")
    if len(recording.ch_names) == 1 or recording.duration_s < 1:
        return marked
    seconds = sample_seconds(recording, 60, until_s)
    quality = judge_seconds(seconds, recording.sfreq)
    size = F.band_powers(seconds, recording.sfreq, ((4.0, 45.0),))[..., 0].sqrt().nanmedian(-1).values
    ratio = size / size.nanmedian()
    found = {}
    for name, verdicts, relative in zip(recording.ch_names, quality, ratio):
        # Seconds that are bad everywhere say nothing of one electrode.
        faults = verdicts[(quality == 0).any(0)]
        if (faults > 0).sum() > len(faults) / 2:
            found[name] = Quality(int(faults[faults > 0].mode().values)).name
        elif len(ratio) >= 4 and not 0.08 < relative < 6:
            found[name] = "far larger than the others" if relative > 1 else "far smaller than the others"
    if len(found | marked) == len(recording.ch_names):
        return marked
    return found | marked
