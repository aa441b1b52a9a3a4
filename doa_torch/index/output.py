"""The index's heads, and how they make its two numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from doa_torch.index.heads import AT_LEAST, AT_MOST, BisHead, ConsciousnessHead, EegHead
from doa_torch.index.readout import IndexReadout
from doa_torch.index.second_opinion import fitted_weights
from doa_torch.index.stored import GuardedReadout, RobustReadout
from doa_torch.nn import BandPowers
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.outputs import HeadOutputs, Kind, LogOdds, Value
from doa_torch.targets.readout import Readout
from doa_torch.targets.rows import Rows

_MOST_HELD_BACK = 0.1  # the quick head by the slow one, as it must still catch a sudden waking


def _levels(pipeline: Pipeline) -> tuple[float, ...]:
    """Which inputs are log powers, or means or medians of them."""
    layers = pipeline.layers.items()
    absolute = [
        name for name, layer in layers if type(layer) is BandPowers and layer.log and not layer.relative
    ]
    of_a_window = [any(column.startswith(f"{name}_") for name in absolute) for column in pipeline.names]
    recipe = pipeline.recipe
    return tuple(
        float(is_level and not block.get("spread"))
        for block in recipe.smoothing
        for is_level in of_a_window * len(recipe.region_names)
    )


@dataclass(frozen=True)
class Index(Value):
    """A 0-100 index, and the probability of consciousness.

    Args:
        alarm_blocks: The head `alarm` gives that probability from so many of the smoothing blocks, or from all if 0.
            With None there is no such head.
        conscious_bis: Without it, the probability rises with the index between these two values.
        robust: Adds two heads. `eeg` judges from the alarm's inputs whether they are EEG at all. `awake` judges
            consciousness from all inputs, slowly and surely, and tempers the alarm.
        is_of_earlier_release: Whether it is of 0.2 or earlier, and so keeps the rules in `stored`.
        second_opinion: The weights of a robust index's logistic regression. Without them it gives no `uncertain`.
    """

    kind: ClassVar[Kind] = Kind.monitored
    continuous: ClassVar[bool] = True
    centre: float = 50.0
    scale: float = 20.0
    alarm_blocks: int | None = None
    conscious_bis: Sequence[float] = (60, 75)
    robust: bool = False
    is_of_earlier_release: bool = False
    second_opinion: Sequence[float] = ()

    @property
    def column(self) -> str:
        return "index"

    @property
    def extra_columns(self) -> tuple[str, ...]:
        return ()

    @property
    def title(self) -> str:
        return "Depth index"

    @property
    def label_name(self) -> str:
        return "BIS"

    @property
    def limits(self) -> tuple[float, float]:
        return 0, 100

    @property
    def target_range(self) -> tuple[float, float]:
        return 40, 60

    @property
    def reference(self) -> str:
        return "BIS"

    @property
    def has_fixed_scale(self) -> bool:
        return True

    @property
    def gives_measures(self) -> bool:
        """An index of an earlier release keeps its own suppression ratio, which its readings rest on."""
        return self.robust or self.is_of_earlier_release

    @property
    def gives_uncertain(self) -> bool:
        return bool(self.second_opinion)

    @property
    def needs_forehead(self) -> bool:
        return True

    def fitted(self, labels: np.ndarray) -> Self:
        """Our own design was tuned on the fixed scale. A lone module gets its labels' scale, as for any value."""
        return super().fitted(labels) if self.alarm_blocks is None else self

    @property
    def learns_from_signs(self) -> bool:
        return self.robust

    def fitted_to_signs(self, signs: Tensor, rows: Rows, seed: int) -> Self:
        return replace(self, second_opinion=fitted_weights(signs, rows, seed))

    def readout(self, pipeline: Pipeline) -> type[Readout]:
        if not self.robust:
            return GuardedReadout
        return RobustReadout if self.is_of_earlier_release else IndexReadout

    def censored(self, outputs: Tensor, target: Tensor) -> Tensor:
        """Censored regression: an output that keeps its bound becomes its own label, and so costs nothing."""
        if not self.robust:
            return target
        at_least, at_most = ((bound - self.centre) / self.scale for bound in (AT_LEAST, AT_MOST))
        found = outputs[:, 0].detach()
        is_kept = ((target - at_least).abs() < 1e-5) & (found > target)
        is_kept |= ((target - at_most).abs() < 1e-5) & (found < target)
        return found.where(is_kept, target)

    def _quick_shape(self, pipeline: Pipeline) -> tuple[int, ...]:
        *leading, width = pipeline.input_shape
        n_blocks = len(pipeline.recipe.smoothing)
        if pipeline.layers:
            width = width // n_blocks * min(self.alarm_blocks or n_blocks, n_blocks)
        return (*leading, width)

    def heads(self, pipeline: Pipeline) -> dict[str, Head]:
        heads = super().heads(pipeline)
        if self.alarm_blocks is None:
            return heads
        quick_shape = self._quick_shape(pipeline)
        conscious = LogOdds("conscious")
        if not self.robust:
            return heads | {"alarm": ConsciousnessHead(conscious, quick_shape)}
        levels = _levels(pipeline)
        return {
            MAIN: BisHead(self, pipeline.input_shape, levels=levels),
            "alarm": ConsciousnessHead(conscious, quick_shape, levels=levels),
            # These two have the easier jobs.
            "eeg": EegHead(LogOdds("eeg"), quick_shape, share=0.5),
            "awake": ConsciousnessHead(conscious, pipeline.input_shape, share=0.5, levels=levels),
        }

    def decode(self, heads: HeadOutputs) -> dict[str, Tensor]:
        index = super().decode(heads)["index"].clamp(0, 100)
        if "alarm" not in heads:
            low, high = self.conscious_bis
            return {"index": index, "p_conscious": ((index - low) / (high - low)).clamp(0, 1)}
        quick = heads["alarm"].mean(0)[..., 0].sigmoid()
        if "awake" not in heads:
            return {"index": index, "p_conscious": quick}
        slow = heads["awake"].mean(0)[..., 0].sigmoid()
        p_conscious = ((quick + slow) / 2).maximum(quick - _MOST_HELD_BACK)
        columns = {"index": index, "p_conscious": p_conscious}
        return columns | {"p_awake": slow} if self.is_of_earlier_release else columns
