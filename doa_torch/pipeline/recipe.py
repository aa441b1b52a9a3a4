"""Everything between raw EEG and a model's inputs, as plain values."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch.nn import Module

from doa_torch import nn
from doa_torch.data.quality import Quality
from doa_torch.errors import InputError, require_choice, require_integer, require_positive

Spec = dict[str, Any]  # a module: its class under "_target_", and its arguments
Trusted = Mapping[str, Callable[..., Module]]  # the user's own classes, by the name that a Spec gives them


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
    screen: bool = False  # the depth index's further checks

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
        for word in self.reject:
            require_choice("each of windows.reject", word, [quality.name for quality in Quality][1:])
        for block in self.smoothing:
            if not isinstance(block, dict):
                raise InputError(
                    f"windows.smoothing must be a number, or a list such as [{{mean: 10}}]; got {block!r}."
                )
            for key, value in block.items():
                require_choice("each key in windows.smoothing", key, ("median", "mean", "spread"))
                require_integer(
                    "windows.smoothing",
                    int(value) if key == "spread" else value,
                    int(key != "spread"),
                    10_000,
                )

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
    def learns(self) -> bool:
        return any(spec.get("learn") for spec in self.features.values())


def is_ours(target: str) -> bool:
    return target.removeprefix("doa_torch.nn.") in nn.__all__ and target.startswith("doa_torch.nn.")


def build(spec: Spec, trusted: Trusted, **offered: Any) -> Module:
    """Build a module, with those of `offered` that it takes. A name is looked up, never imported."""
    target = str(spec.get("_target_"))
    if not is_ours(target) and target not in trusted:
        raise InputError(
            f"The model uses {target!r}, which is not part of doa_torch. If you trust that code, "
            f"pass --trust {target}, or give its class to load_model(trust=[...])."
        )
    factory = trusted.get(target) or getattr(nn, target.rpartition(".")[2])
    signature = inspect.signature(factory)
    arguments = {name: value for name, value in offered.items() if name in signature.parameters}
    arguments |= {name: value for name, value in spec.items() if name not in ("_target_", "learn")}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{target}: {error}. It takes {', '.join(signature.parameters)}.") from error
    return factory(**arguments)
