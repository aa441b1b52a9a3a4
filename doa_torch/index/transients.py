"""The stage that rejects large, sudden artefacts, as from a nerve stimulator or a shaken lead."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from doa_torch.index.recent import Recent
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.stage import Stage, Step, Windows

# An artefact exceeds both limits. Large EEG exceeds only the first, and a burst after suppression only the second.
_STEEPEST_UV_PER_MS = 6.0  # RMS. The muscle activity of a waking stays under it, or is rejected as noisy
_TIMES_THE_USUAL = 3
_USUAL_WINDOWS = 30
_LINE_WINDOWS = 8  # lines are sought in the last 8 s, and the index takes a window each second


def _size(signal: Tensor) -> Tensor:
    return torch.linalg.vector_norm(signal.detach(), dim=-1)


class _Rejecting:
    """Follows one recording."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.log_slopes = Recent(_USUAL_WINDOWS)
        self.artefacts = Recent(_LINE_WINDOWS)

    def _is_artefact(self, recorded: Tensor, is_clean: Tensor) -> Tensor:
        # The slope ignores slow waves and blinks, and with no taper it finds an artefact at a window's very edge.
        steps_uv = _size(recorded.diff()) / math.sqrt(recorded.shape[-1] - 1)
        slope = steps_uv * self.sfreq / 1000
        self.log_slopes.push(slope.clamp_min(1e-6).log().where(is_clean, torch.nan))
        usual = self.log_slopes.means(_USUAL_WINDOWS).exp()
        return (slope > _STEEPEST_UV_PER_MS) & (slope > _TIMES_THE_USUAL * usual)

    def __call__(self, windows: Windows) -> Windows:
        with_lines = windows.span[..., -windows.signal.shape[-1] :]
        is_clean = windows.quality == Quality.ok
        is_artefact = self._is_artefact(with_lines[..., 0, :], is_clean)
        quality = windows.quality.masked_fill(is_clean & is_artefact, Quality.amplitude)

        # A rhythmic artefact passes for a line. To subtract that from the clean EEG after it would put it in.
        self.artefacts.push(is_artefact.double())
        follows_artefact = self.artefacts.means(_LINE_WINDOWS) > 0
        has_grown = _size(windows.signal) > _size(with_lines)
        is_undone = follows_artefact[..., None] & has_grown
        signal = torch.where(is_undone[..., None], with_lines, windows.signal)
        return windows._replace(signal=signal, quality=quality)


@dataclass(frozen=True)
class TransientScreen(Stage):
    """It comes after `LineRemoval`, which it undoes where that has taken an artefact for a line."""

    # It changes the signal only just after an artefact, so a task that was fitted without it may take its features.
    changes_signal: ClassVar[bool] = False

    def start(self, sfreq: float) -> Step:
        return _Rejecting(sfreq)
