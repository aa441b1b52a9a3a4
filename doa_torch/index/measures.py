"""The columns sr, sef95 and emg for a model whose own pipeline does not give them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from doa_torch.index.readout import RATIO_S, suppressed_shares
from doa_torch.index.recent import Recent
from doa_torch.index.screen import INDEX_FILTER, SpellScreen, measures
from doa_torch.index.stored import Screen
from doa_torch.pipeline.montage import Montage
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.stream import Stream

# The index's own front end, so that the columns mean the same for every model.
_FAULTS = ["settling", "noisy", "amplitude", "clipped", "flat"]
_RECIPE = Recipe(125, 2, 1, {}, filter=INDEX_FILTER, reject=_FAULTS, stages=[SpellScreen()])


class Measures:
    def __init__(
        self, sfreq: float, montage: Montage, device: torch.device, is_of_earlier_release: bool
    ) -> None:
        recipe = replace(_RECIPE, stages=[Screen()]) if is_of_earlier_release else _RECIPE
        self.stream = Stream(Pipeline(recipe).to(device), sfreq, montage, measures=False)
        self.shares = Recent(RATIO_S)
        self.columns = {name: np.full(1, np.nan) for name in ("sr", "sef95", "emg")}
        self.time_s = np.zeros(1)

    def push(self, chunk: Tensor, last: bool) -> None:
        if len((windows := self.stream.push(chunk, last)).time_s):
            self.shares.push(suppressed_shares(windows).double())
            ratio = self.shares.means(RATIO_S).nan_to_num()
            new = measures(*(values.cpu().numpy() for values in (windows.quality, ratio, windows.signs)))
            self.columns = {name: np.append(self.columns[name][-2:], values) for name, values in new.items()}
            self.time_s = np.append(self.time_s[-2:], windows.time_s)

    def at(self, time_s: np.ndarray) -> dict[str, np.ndarray]:
        """Those of the last second that ended by each of these times, which lie in the last chunk."""
        places = np.searchsorted(self.time_s, time_s + 1e-6).clip(1) - 1
        return {name: values[places] for name, values in self.columns.items()}
