"""Runs of earlier formats, and the names that their configs used, in today's terms."""

import re
import shlex
from typing import Any

from doa_torch.models.migration import OUTPUTS_OF_FORMAT_1

_MOVED = {
    "doa_torch.data.sets.bids.bids": "doa_torch.datasets.BIDS",
    "doa_torch.data.sets.folder.folder": "doa_torch.datasets.Folder",
    "doa_torch.data.sets.manifest.manifest": "doa_torch.datasets.Manifest",
    "doa_torch.data.sets.ntuh.ntuh": "doa_torch.datasets.NTUH",
    "doa_torch.data.sets.simulator.simulated": "doa_torch.datasets.Simulated",
}
# The keys that each format added, with the values that do what the formats before it did.
_ADDED: dict[int, dict[str, Any]] = {
    2: {
        "targets": {},
        "val": 0,
        "robust": False,
        "pretrained": None,
        "freeze": [],
        "optimizer": {"_target_": "torch.optim.AdamW", "lr": None},
        "scheduler": {"_target_": "torch.optim.lr_scheduler.CosineAnnealingLR", "eta_min": 0.0},
        "model": {"context": None, "raw": False},
        "trainer": {"max_epochs": None},
    },
    3: {
        "split_seed": None,
        "metrics": {},
        "keep_fold_models": False,
        "against": [],
        "group_by": None,
        "multitask": False,
        "covariates": [],
        "balance": None,
        "transforms": {},
        "model": {"dense": False, "compile": False, "encoder_weights": None},
    },
    4: {"inner_folds": None, "model": {"task": None, "class_weight": "balanced", "estimator": None}},
}


def moved(target: str) -> str:
    """Where a `_target_` lives now. Users' own configs may name it too."""
    return _MOVED.get(
        target, re.sub(r"^doa_torch\.(protocols|evaluation)\.splitters\.", "doa_torch.protocols.", target)
    )


def with_moves(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    return {
        key: moved(str(value)) if key == "_target_" else with_moves(value) for key, value in config.items()
    }


def _with_added(config: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    sections = {key: added[key] | config[key] for key in added if isinstance(config.get(key), dict)}
    return added | config | sections


def migrated(provenance: dict[str, Any], version: int) -> dict[str, Any]:
    """The run keeps the defaults that it began with, so that the same command still resumes it."""
    config = with_moves(provenance["config"])
    for format_version, added in _ADDED.items():
        if version < format_version:
            config = _with_added(config, added)
    changes = {"config": config, "keeps_defaults": True}
    if version < 3:
        changes["overrides"] = [word for word in shlex.split(provenance["command"]) if "=" in word]
    if version == 1:
        if config["model"].get("member", {}).get("_target_") == "doa_torch.nn.LinearSVM":
            config["optimizer"] = config["optimizer"] | {"betas": [0.7, 0.9]}
        changes["kinds"] = {task: output["kind"] for task, output in OUTPUTS_OF_FORMAT_1.items()}
    return provenance | changes
