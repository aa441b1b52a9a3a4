"""The stage that marks burst suppression, and notes what the monitor shows beside the index."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np
import torch

from doa_torch.functional.bursts import LOWEST_SFREQ, SuppressionState, burst_suppression_chunk
from doa_torch.functional.spectral import edge_of
from doa_torch.functional.spectrum import Spectrum, spectrum
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.stage import Stage, Step, Windows

# What the index sees the EEG through.
INDEX_FILTER: dict[str, Any] = {"low": 0.16, "high": 47, "notch": [50, 60], "order": [1, 8]}
EDGE = (0.95, (0.5, 47.0))  # the share of the power under the spectral edge, and its band
_RHYTHMS_HZ = ((4.0, 23.0), (23.0, 42.0))  # in two halves, in which white noise has the same power
DEAD_UV = 0.1  # RMS in both: less than any amplifier's own noise
FAINT_UV = 1.0  # less than any waking EEG, so the window tells nothing by itself


class Sign(IntEnum):
    """What a window has shown, beside its features."""

    suppressed = 0  # its share in suppression
    muscle = 1  # its power at 30-45 Hz, in square microvolts
    edge = 2  # its spectral edge, in Hz
    slower = 3  # its power in the slower half of the rhythms
    faster = 4  # and in the faster


class _Marking:
    """Follows one recording."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.state: SuppressionState | None = None

    def _suppressed(self, windows: Windows) -> torch.Tensor:
        fresh = windows.unfiltered[..., 0, :].detach()
        if self.sfreq < LOWEST_SFREQ:
            return torch.zeros_like(fresh[..., 0])
        marks, self.state = burst_suppression_chunk(fresh.flatten(-2), self.sfreq, self.state)
        return marks.view(fresh.shape).nan_to_num().mean(-1)

    def __call__(self, windows: Windows) -> Windows:
        shared = spectrum(windows.signal.detach(), self.sfreq, torch.float64)
        slower, faster = Spectrum(shared.power[..., 0, :], shared.width).in_bands(_RHYTHMS_HZ).unbind(-1)
        suppressed = self._suppressed(windows)
        power = slower + faster
        is_clean = windows.quality == Quality.ok
        is_quiet = (suppressed > 0) | (power < FAINT_UV**2)
        quality = windows.quality.masked_fill(is_clean & is_quiet, Quality.suppressed)
        # Mains or resampling can hide that a lead is flat, until the filter has taken them out.
        quality = quality.masked_fill(is_clean & (power < DEAD_UV**2), Quality.flat)
        as_recorded = spectrum(windows.span[..., 0, -windows.signal.shape[-1] :].detach(), self.sfreq)
        edge = edge_of(as_recorded, *EDGE).float()
        muscle = windows.raw_powers[..., 2]
        signs = torch.stack([suppressed, muscle, edge, slower.float(), faster.float()], -1)
        return windows._replace(quality=quality, signs=signs, spectrum=shared)


@dataclass(frozen=True)
class SpellScreen(Stage):
    """A window that holds suppression is left out of the features, so the heads judge the bursts alone."""

    n_signs: ClassVar[int] = len(Sign)
    continuous: ClassVar[bool] = True
    changes_signal: ClassVar[bool] = False

    def start(self, sfreq: float) -> Step:
        return _Marking(sfreq)


def measures(quality: np.ndarray, ratio: np.ndarray, signs: np.ndarray) -> dict[str, np.ndarray]:
    """The columns sr, sef95 and emg, wherever there is EEG, even if it is too noisy for a reading."""
    no_eeg = np.isin(
        quality, (Quality.settling, Quality.not_eeg, Quality.flat, Quality.missing, Quality.artefact)
    )
    columns = {
        "sr": ratio,
        "sef95": signs[:, Sign.edge],
        "emg": 10 * np.log10(signs[:, Sign.muscle].clip(1e-10)),
    }
    return {name: np.where(no_eeg, np.nan, values.astype(float)) for name, values in columns.items()}
