"""What a cohort study measures, checked before any recording is opened."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np

from doa_torch.cohort.artefacts import Limits
from doa_torch.cohort.phases import USUAL_RULES, WHOLE, Rule, overruled
from doa_torch.errors import InputError, require_choice, require_integer, require_positive
from doa_torch.io.names import name_key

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
    over_time: bool = False
    artefacts: bool = True
    artefact_limits: Mapping[str, float] = field(default_factory=dict)
    average: str = "mean"
    min_clean_s: float = 0.0
    exclude: str | None = None

    def __post_init__(self) -> None:
        require_positive("length_s", self.length_s, _LONGEST_WINDOW_S)
        require_positive("bandwidth", self.bandwidth, 10)
        require_positive("smoothing_s", self.smoothing_s, 3600)
        require_integer("seed", self.seed, 0)
        require_choice("over_time", self.over_time, (True, False))
        require_choice("artefacts", self.artefacts, (True, False))
        require_choice("average", self.average, ("mean", "median"))
        if self.min_clean_s != 0:
            require_positive("min_clean_s", self.min_clean_s)
        if self.resample is not None:
            require_positive("resample", self.resample, 100_000)
        if self.length_s * self.bandwidth < 1:
            raise InputError(
                f"A bandwidth of {self.bandwidth:g} Hz needs windows of at least {1 / self.bandwidth:g} s. "
                "Lengthen them, or widen it."
            )
        if not _band("slope_band", self.slope_band)[0]:
            raise InputError("slope_band must start above 0 Hz, which has no logarithm.")
        for argument in ("phases", "bands", "artefact_limits"):
            if not isinstance(by_name := getattr(self, argument), Mapping):
                raise InputError(f"{argument} must be a dict by name, got {by_name!r}.")
        for name, limit in self.artefact_limits.items():
            require_choice("Each key of artefact_limits", name, Limits._fields)
            if not isinstance(limit, Real) or not 1 < float(limit) < np.inf:
                raise InputError(f"The limit for {name} seconds must be a ratio above 1, got {limit!r}.")
        for name, band in self.bands.items():
            if not re.fullmatch(r"[^\W\d]\w*", str(name)):
                raise InputError(f"The band {name!r} cannot name a column. Use letters, digits and _.")
            _band(f"The band {name}", band)
        if WHOLE in map(name_key, self.given_rules):
            raise InputError(f"The phase {WHOLE} is always the whole recording. Give yours another name.")

    @cached_property
    def given_rules(self) -> dict[str, Rule]:
        return {name: Rule.parse(name, text) for name, text in self.phases.items()}

    @cached_property
    def rules(self) -> dict[str, Rule]:
        usual = {name: Rule.parse(name, text) for name, text in USUAL_RULES.items()}
        return overruled(usual, self.given_rules)

    @property
    def limits(self) -> Limits:
        return Limits(**self.artefact_limits)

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
    def n_tapers(self) -> int:
        """Those that keep over 90% of their energy within the bandwidth, and at least one."""
        return max(1, int(self.length_s * self.bandwidth) - 1)

    @property
    def n_smoothed(self) -> int:
        return max(1, round(self.smoothing_s / self.length_s))
