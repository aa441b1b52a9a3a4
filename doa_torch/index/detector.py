"""The verdict of the index's head `eeg`: whether the last windows are EEG at all."""

from collections.abc import Callable

import torch
from torch import Tensor

from doa_torch.index.recent import Held, Recent
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.stream import History, Inputs

_VERDICT_WINDOWS = 6  # whose judgements are averaged
# Log odds. Between the two, the last verdict stands.
_SURELY_NOT = -1.8
_SURELY_EEG = 0.3


def passed_the_screen(quality: Tensor) -> Tensor:
    return (quality == Quality.ok) | (quality == Quality.suppressed)


class EegDetector:
    """Follows one recording. `members` see the first `n_blocks` of the smoothing."""

    def __init__(
        self, pipeline: Pipeline, n_blocks: int, scaler: Scaler, members: Callable[[Tensor], Tensor]
    ) -> None:
        self.history = History(pipeline, n_blocks)
        self.scaler = scaler
        self.members = members
        self.odds = Recent(_VERDICT_WINDOWS)
        self.verdict = Held(before=0)

    def push(self, measured: Inputs, is_likely: Tensor | None = None) -> Inputs:
        """Rows that `is_likely` marks as EEG, by other evidence, get the benefit of the doubt."""
        quality = measured.quality
        inputs = self.history.push(measured).values.flatten(0, quality.ndim - 1)
        odds = self.members(self.scaler(inputs.double(), bounded=True)).mean(0)[:, 0]
        self.odds.push(odds.view(quality.shape).detach().where(quality == Quality.ok, torch.nan))
        odds = self.odds.means(_VERDICT_WINDOWS)
        if is_likely is not None:
            odds = odds + is_likely * (_SURELY_EEG - _SURELY_NOT)

        is_sure = (odds < _SURELY_NOT) | (odds > _SURELY_EEG)
        decided = (odds < _SURELY_NOT).double().where(is_sure, torch.nan)
        is_no_eeg = self.verdict.push(decided)
        is_declined = passed_the_screen(quality) & (is_no_eeg > 0)
        return measured._replace(quality=quality.masked_fill(is_declined, Quality.not_eeg))
