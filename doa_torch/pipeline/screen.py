"""What the depth index must not take for ordinary EEG: suppression, and a missing top of the spectrum."""

import torch
from torch import Tensor

from doa_torch import functional as F
from doa_torch.data.quality import Quality

_BANDS = ((0.5, 4.0), (4.0, 22.0), (22.0, 30.0), (30.0, 36.0), (36.0, 42.0))
_LEVEL_WINDOWS, _SLOPE_WINDOWS = 300, 8
_SUPPRESSION_UV = 5.0
_SUPPRESSION_OF_LEVEL = 0.5  # small EEG must also fall well below its own recent level
_STEEPEST_FALL = -1.25  # log10 of the power at 36-42 Hz over that at 22-30 Hz
_DEAD_UV = 0.1


class Screen:
    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.history: Tensor | None = None

    def push(self, windows: Tensor, quality: Tensor) -> tuple[Tensor, Tensor]:
        """Filtered windows (n, size) and their quality -> their quality now, and their suppressed share."""
        signal = windows.double()
        _, middle, beta, gamma, top = F.band_powers(signal, self.sfreq, _BANDS).unbind(-1)
        size = (middle + beta).sqrt()
        # Mains or resampling can hide that a lead is flat, until the filter has taken them out.
        quality = quality.masked_fill(
            (quality == Quality.ok) & ((middle + beta + gamma + top) < _DEAD_UV**2), Quality.flat
        )
        clean = quality == Quality.ok
        recent = torch.stack([size**3, size**2, (top / beta).log10()]).where(clean, torch.nan)
        history = recent if self.history is None else torch.cat([self.history, recent], -1)
        self.history = history[:, -_LEVEL_WINDOWS:].clone()
        cubes, squares = F.trailing_mean(history[:2], _LEVEL_WINDOWS)[:, -len(clean) :]
        level = cubes / squares  # weighted by power, so it is the level of the bursts
        fall = F.trailing_mean(history[2], _SLOPE_WINDOWS)[-len(clean) :]

        quiet = F.suppression_ratio(windows, self.sfreq, _SUPPRESSION_UV)
        limit = (_SUPPRESSION_OF_LEVEL * level).clamp(max=_SUPPRESSION_UV)
        suppressed, candidates = torch.zeros_like(quiet), clean & (quiet > 0)
        suppressed[candidates] = F.suppression_ratio(
            signal[candidates] / limit[candidates, None], self.sfreq, 1.0
        ).float()

        quality = quality.masked_fill(clean & (fall < _STEEPEST_FALL), Quality.low_pass)
        # With no bursts to compare with, tiny awake EEG and a silent brain look alike.
        quality = quality.masked_fill(clean & (quiet > 0.5), Quality.amplitude)
        return quality.masked_fill(suppressed > 0, Quality.suppressed), suppressed
