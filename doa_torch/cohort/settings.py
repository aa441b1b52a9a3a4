"""What a cohort study measures, checked before any recording is opened."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from doa_torch.cohort.phases import USUAL_RULES, WHOLE, Rule
from doa_torch.errors import InputError, require_integer, require_positive

Band = tuple[float, float]

USUAL_BANDS = {
    "slow": (0.1, 1.0),
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 45.0),
}
_USUAL_TOP_HZ = 64.0
_LONGEST_WINDOW_S = 60


def _band(name: str, band: Sequence[float]) -> Band:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low < high < np.inf:
        raise InputError(f"{name} must be two rising frequencies in Hz, such as 8-12; got {band!r}.")
    return low, high


@dataclass(frozen=True)
class Settings:
    """Plain values. `measure_cohort` explains each."""

    phases: Mapping[str, str] = field(default_factory=dict)
    bands: Mapping[str, Sequence[float]] = field(default_factory=dict)
    against: Sequence[str] | None = None
    by: str | None = None
    length_s: float = 4.0
    bandwidth: float = 1.0
    slope_band: Sequence[float] = (2.0, 40.0)
    smoothing_s: float = 20.0
    resample: float | None = None
    order: int = 3
    delay: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive("length_s", self.length_s, _LONGEST_WINDOW_S)
        require_positive("bandwidth", self.bandwidth, 10)
        require_positive("smoothing_s", self.smoothing_s, 3600)
        require_integer("seed", self.seed, 0)
        if self.resample is not None:
            require_positive("resample", self.resample, 100_000)
        if self.length_s * self.bandwidth < 1:
            raise InputError(
                f"A bandwidth of {self.bandwidth:g} Hz needs windows of at least {1 / self.bandwidth:g} s. "
                "Lengthen them, or widen it."
            )
        if not _band("slope_band", self.slope_band)[0]:
            raise InputError("slope_band must start above 0 Hz, which has no logarithm.")
        for argument, by_name in (("phases", self.phases), ("bands", self.bands)):
            if not isinstance(by_name, Mapping):
                raise InputError(f"{argument} must be a dict by name, got {by_name!r}.")
        for name, band in self.bands.items():
            if not re.fullmatch(r"[^\W\d]\w*", str(name)):
                raise InputError(f"The band {name!r} cannot name a column. Use letters, digits and _.")
            _band(f"The band {name}", band)
        if WHOLE in self.given_rules:
            raise InputError(f"The phase {WHOLE} is always the whole recording. Give yours another name.")

    @cached_property
    def given_rules(self) -> dict[str, Rule]:
        return {name: Rule.parse(name, text) for name, text in self.phases.items()}

    @cached_property
    def rules(self) -> dict[str, Rule]:
        return {name: Rule.parse(name, text) for name, text in USUAL_RULES.items()} | self.given_rules

    @cached_property
    def all_bands(self) -> dict[str, Band]:
        return USUAL_BANDS | {name: _band(name, band) for name, band in self.bands.items()}

    @cached_property
    def hz(self) -> np.ndarray:
        """The frequencies of every spectrum."""
        top_hz = max(_USUAL_TOP_HZ, self.slope_band[1], *(high for _, high in self.all_bands.values()))
        return np.arange(np.ceil(min(top_hz, 5000) * self.length_s) + 1) / self.length_s

    @property
    def labels(self) -> Sequence[str]:
        """Those that the measures are ranked against."""
        if self.against is None:
            return ["bis"]
        return list(dict.fromkeys(self.against))

    @property
    def n_smoothed(self) -> int:
        return max(1, round(self.smoothing_s / self.length_s))
