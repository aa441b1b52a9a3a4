"""The config keys of the index, read in one place, and its shipped design for scripts."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from doa_torch.config_folder import CONF
from doa_torch.errors import InputError, require_choice, require_integer
from doa_torch.index.lines import LineRemoval
from doa_torch.index.output import Index
from doa_torch.index.screen import SpellScreen
from doa_torch.index.second_opinion import BandLevels
from doa_torch.index.stored import GuardedScreen, Screen
from doa_torch.index.target import Bis
from doa_torch.index.transients import TransientScreen
from doa_torch.targets.alarm import AlarmSettings
from doa_torch.targets.base import LabelSettings, Target

SHIPPED = Path(__file__).with_name("depth_index.safetensors")
STORED_CLASSES = (Bis, Index, SpellScreen, Screen, GuardedScreen, LineRemoval, TransientScreen, BandLevels)
CONFIG_KEYS = ("robust",)


def configured(target: Target, config: dict[str, Any]) -> Target:
    """The index with what a config says of it. Any other target stays as it is."""
    require_choice("robust", config["robust"], (True, False))
    if config["alarm"]["blocks"] is not None:
        require_integer("alarm.blocks", config["alarm"]["blocks"], 0)
    elif config["robust"]:
        raise InputError(
            "robust=true needs the model for p_conscious. Give alarm.blocks a number, or set robust=false."
        )
    if not isinstance(target, Bis):
        return target
    return replace(target, alarm_blocks=config["alarm"]["blocks"], robust=config["robust"])


def require_plain(config: dict[str, Any]) -> None:
    """For a run in which the index would share its model with other targets."""
    if config["robust"]:
        raise InputError(
            "robust=true gives the index heads of its own, which multitask cannot share. Set robust=false."
        )


def config_of(target: Target | None) -> dict[str, Any]:
    """The values of those keys that give this target."""
    if not isinstance(target, Bis):
        return {"robust": False, "alarm": {"blocks": 0}}
    return {"robust": target.robust, "alarm": {"blocks": target.alarm_blocks or 0}}


def _read(name: str) -> dict[str, Any]:
    return yaml.safe_load((CONF / f"{name}.yaml").read_text("utf-8"))


def design() -> dict[str, Any]:
    """The arguments of `EEGDataModule` that give the data of `experiment=depth_index`.

    Its target has four heads, so give the task a class to build their members from.

    Example:
        >>> from doa_torch import EEGDataModule, datasets, index
        >>> data = EEGDataModule(datasets.Simulated(channels=["Fp1"]), **index.design() | {"augment_hours": 2})
    """
    config = _read("experiment/depth_index")
    alarm = AlarmSettings(config["alarm"]["threshold"])
    features = _read("features/depth_index")
    features["spectral_shape"] |= _read("features/depth_index_45hz")["spectral_shape"]
    return {
        "target": configured(Bis("index", LabelSettings(**config["labels"]), alarm), config),
        "features": features,
        "filter": _read("filter/custom") | config["filter"],
        "batch_size": _read("model/index_head")["batch_size"],
        **config["windows"],
        **{key: config[key] for key in ("sfreq", "regions", "augment_hours", "memory_mb")},
    }
