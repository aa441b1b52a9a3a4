"""A run's config as plain values, checked, with the objects that it names."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from doa_torch.data.sets.case import DataSet
from doa_torch.errors import InputError, require_choice, require_integer, require_positive
from doa_torch.monitor.alarm import AlarmSettings
from doa_torch.pipeline.predictor import TASKS
from doa_torch.pipeline.recipe import Recipe, Trusted
from doa_torch.protocols.results import Results
from doa_torch.protocols.splitters import Splitter
from doa_torch.report.section import Section
from doa_torch.training.bags import ModelSettings
from doa_torch.training.tasks import LabelSettings

# These decide how a run is carried out, and not what it finds.
OPERATING_KEYS = ("cache", "logger", "memory_mb", "workers", "checkpoint_every_s", "overwrite")
_KEYS = {
    "": (
        *("data", "filter", "features", "model", "protocol", "trainer", "seed", "tasks", "sfreq", "regions"),
        *("windows", "labels", "alarm", "augment_hours", "validate", "study", "on_bad_file", *OPERATING_KEYS),
    ),
    "filter": ("low", "high", "remove", "notch", "order"),
    "windows": ("length_s", "step_s", "smoothing", "reject", "tolerance"),
    "labels": [field.name for field in fields(LabelSettings)],
    "model": [field.name for field in fields(ModelSettings)],
    "alarm": ("threshold", "hold_s", "blocks"),
    "cache": ("enabled", "dir"),
}


def require_keys(section: str, found: object, known: Collection[str]) -> None:
    if not isinstance(found, dict):
        raise InputError(f"{section} must hold the keys {', '.join(known)}; got {found!r}.")
    for key in found.keys() - set(known):
        close = get_close_matches(str(key), known, 1)
        advice = f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(known)}."
        raise InputError(f"There is no key {section}{'.' * bool(section)}{key}. {advice}")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


@dataclass(frozen=True)
class Job:
    config: dict[str, Any]
    folder: Path
    command: str
    data: Callable[[], DataSet]
    splitters: list[Splitter]
    study: Callable[[Results], list[Section]] | None
    logger: Callable[[Path], Logger] | None
    trusted: Trusted

    def __post_init__(self) -> None:
        config = self.config
        for section, known in _KEYS.items():
            require_keys(section, config[section] if section else config, known)
        for task in self.tasks or [""]:
            require_choice("each of tasks", task, TASKS)
        if not self.splitters:
            raise InputError("protocol is empty. Choose bootstrap, half_split, blocked or cross_subject.")
        if not isinstance(config["model"].get("member"), dict):
            raise InputError("model.member must be a module, with its class under _target_.")
        require_integer("seed", config["seed"], 0)
        require_integer("alarm.blocks", config["alarm"]["blocks"], 0)
        for key in ("memory_mb", "checkpoint_every_s", "augment_hours"):
            if config[key] != 0:
                require_positive(key, config[key])
        for key, value in (
            ("validate", config["validate"]),
            ("overwrite", config["overwrite"]),
            ("cache.enabled", config["cache"]["enabled"]),
        ):
            require_choice(key, value, (True, False))
        _ = (
            self.model,
            self.labels,
            self.alarm,
            self.recipe(125, None),
        )  # a bad value is found before any work

    @property
    def tasks(self) -> list[str]:
        return list(dict.fromkeys(_listed(self.config["tasks"])))

    @property
    def model(self) -> ModelSettings:
        return ModelSettings(**self.config["model"])

    @property
    def labels(self) -> LabelSettings:
        return LabelSettings(**self.config["labels"])

    @property
    def alarm(self) -> AlarmSettings:
        return AlarmSettings(self.config["alarm"]["threshold"], self.config["alarm"]["hold_s"])

    def recipe(self, sfreq: float, regions: dict[str, list[str]] | None) -> Recipe:
        windows = self.config["windows"]
        smoothing = windows["smoothing"]
        return Recipe(
            sfreq,
            windows["length_s"],
            windows["length_s"] if windows["step_s"] is None else windows["step_s"],
            self.config.get("features") or {},
            regions,
            self.config["filter"],
            smoothing if isinstance(smoothing, list) and smoothing else [{"mean": smoothing}],
            _listed(windows["reject"]),
            windows["tolerance"],
            screen="index" in self.tasks,
        )
