"""The stage that takes steady lines out of each window."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from doa_torch.functional.lines import remove_lines
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.stage import Stage, Step, Windows

_LOWEST_LINE_HZ = 2.5  # below this, slow waves are as steady as a line
_STRONG_LINE = 0.8  # of a window's RMS, or less, is left without it


def _first_regions_size(signal: Tensor) -> Tensor:
    return torch.linalg.vector_norm(signal[..., 0, :].detach(), dim=-1)


def _without_lines(sfreq: float, windows: Windows) -> Windows:
    cleaned = remove_lines(windows.span, windows.signal.shape[-1], sfreq, _LOWEST_LINE_HZ)
    # After the start or a gap, a span begins in silence, and much of a strong line would stay.
    begins_in_silence = windows.span[..., 0, 0] == 0
    has_strong_line = _first_regions_size(cleaned) < _STRONG_LINE * _first_regions_size(windows.signal)
    unsettled = begins_in_silence & has_strong_line & (windows.quality == Quality.ok)
    return windows._replace(signal=cleaned, quality=windows.quality.masked_fill(unsettled, Quality.settling))


@dataclass(frozen=True)
class LineRemoval(Stage):
    past_s: ClassVar[float] = 8  # long enough to tell a line from the alpha rhythm

    def start(self, sfreq: float) -> Step:
        return partial(_without_lines, sfreq)
