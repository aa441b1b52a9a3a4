"""Everything between raw EEG and a model's inputs, as plain values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from doa_torch import nn
from doa_torch.errors import InputError, require_choice, require_integer, require_positive
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.specs import Spec
from doa_torch.pipeline.stage import Stage


def _require_smoothing(block: Any) -> None:
    if not isinstance(block, dict):
        raise InputError(
            f"windows.smoothing must be a number, or a list such as [{{mean: 10}}]; got {block!r}."
        )
    for key, value in block.items():
        require_choice("each key in windows.smoothing", key, ("median", "mean", "spread"))
        if key == "spread":
            require_integer("windows.smoothing", int(value), 0, 10_000)
        else:
            require_integer("windows.smoothing", value, 1, 10_000)


@dataclass(frozen=True)
class Recipe:
    sfreq: float
    length_s: float
    step_s: float
    features: dict[str, Spec]  # empty: the model takes the windows themselves
    regions: dict[str, list[str]] | None = None  # None: the most frontal channel
    filter: dict[str, Any] = field(default_factory=dict)
    smoothing: list[dict[str, Any]] = field(default_factory=lambda: [{}])
    reject: list[str] = field(default_factory=list)
    tolerance: float = 0.0
    context: int | None = None  # how many windows a row of inputs holds; None for one, without that axis
    stages: Sequence[Stage] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_positive("sfreq", self.sfreq, 100_000)
        require_positive("windows.length_s", self.length_s, 3600)
        require_positive("windows.step_s", self.step_s, 3600)
        if min(self.size, self.step) < 1:
            raise InputError(
                f"Window too short: it holds no sample at {self.sfreq:g} Hz. Raise windows.length_s and step_s."
            )
        if not isinstance(self.tolerance, int | float) or not 0 <= self.tolerance <= 1:
            raise InputError(f"windows.tolerance must be a share from 0 to 1, got {self.tolerance!r}.")
        if self.context is not None:
            require_integer("context", self.context, 1, 10_000)
        for word in self.reject:
            require_choice("each of windows.reject", word, [quality.name for quality in Quality][1:])
        for block in self.smoothing:
            _require_smoothing(block)

    def band_filters(self) -> list[nn.BandFilter]:
        passed = {key: value for key, value in self.filter.items() if key != "remove"}
        if isinstance(order := passed.get("order"), list) and len(order) == 2:  # one for each edge
            edges = [{"high": None, "notch": (), "order": order[0]}, {"low": None, "order": order[1]}]
        else:
            edges = [{}]
        filters = [nn.BandFilter(self.sfreq, **passed | edge) for edge in edges]
        if (removed := self.filter.get("remove")) is not None:
            if not isinstance(removed, list) or len(removed) != 2:
                raise InputError(f"filter.remove must be [low, high] in Hz, got {removed!r}.")
            filters.append(nn.BandFilter(self.sfreq, *removed, stop=True, order=filters[-1].order))
        return [band for band in filters if band.settling_s]

    @property
    def size(self) -> int:
        return round(self.length_s * self.sfreq)

    @property
    def past_s(self) -> float:
        """How much EEG the stages need, up to a window's end."""
        return max((stage.past_s for stage in self.stages), default=0)

    @property
    def span(self) -> int:
        """The samples of a window, with those before it that the stages need."""
        return max(self.size, round(self.past_s * self.sfreq))

    @property
    def continuous(self) -> bool:
        return any(stage.continuous for stage in self.stages)

    @property
    def step(self) -> int:
        return round(self.step_s * self.sfreq)

    @property
    def region_names(self) -> list[str]:
        return list(self.regions or ["frontal"])

    @property
    def n_past(self) -> int:
        """How many earlier windows a smoothed row draws on."""
        return max(block.get("median", 1) + block.get("mean", 1) - 2 for block in self.smoothing)

    @property
    def reach_s(self) -> float:
        """Rows less than this apart share EEG."""
        n_past = self.n_past + (self.context or 1) - 1
        return max(self.length_s, self.past_s) + (n_past + bool(n_past)) * self.step_s

    @property
    def first_end(self) -> int:
        """The sample at which the first window ends."""
        return self.step if self.continuous else self.size

    def window_ends(self, start: int, stop: int) -> np.ndarray:
        """The sample at which each of the windows `start` to `stop` ends."""
        return np.arange(start, stop) * self.step + self.first_end

    def end_s(self, windows: np.ndarray) -> np.ndarray:
        """When the windows with these numbers end."""
        return (windows * self.step + self.first_end) / self.sfreq

    def times(self, n_windows: int) -> np.ndarray:
        """When each of the first `n_windows` ends, in seconds."""
        return self.end_s(np.arange(n_windows))


def smoothing_blocks(smoothing: Any) -> list[dict[str, Any]]:
    """A number stands for a trailing mean of so many windows."""
    if isinstance(smoothing, list | tuple) and smoothing:
        return list(smoothing)
    return [{"mean": smoothing}]
