"""The config of a run that starts from a model, or only scores one."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any

from doa_torch.errors import InputError
from doa_torch.index.config import config_of as index_config_of
from doa_torch.models.model import Model
from doa_torch.pipeline.plain import as_plain
from doa_torch.storage import flattened
from doa_torch.targets.alarm import AlarmSettings
from doa_torch.targets.column import Column

_FREE = ("labels", "alarm.threshold", "alarm.hold_s")  # the model gives their defaults, and an override wins


def is_under(key: str, others: Collection[str]) -> bool:
    return any(f"{key}.".startswith(f"{other}.") for other in others)


def _config_of(model: Model) -> dict[str, Any]:
    """The config keys that a pretrained model decides."""
    recipe = model.pipeline.recipe
    of_index = index_config_of(model.target)
    return of_index | {
        "sfreq": recipe.sfreq,
        "regions": recipe.regions or "frontal",
        "filter": recipe.filter,
        "features": recipe.features,
        "covariates": model.covariates.declared,
        "multitask": model.output.is_joint,
        "windows": {
            key: getattr(recipe, key) for key in ("length_s", "step_s", "smoothing", "reject", "tolerance")
        },
        "model": {
            "member": model.member_spec,
            "n_members": len(model.members),
            "keep": 1.0,
            "context": recipe.context,
            "raw": not recipe.features,
        },
        "alarm": asdict(model.alarm) | of_index["alarm"],
        "labels": as_plain(asdict(model.target.settings)),
    }


def adopted(config: dict[str, Any], overridden: Collection[str], models: dict[str, Model]) -> dict[str, Any]:
    """The config with what the models decide. An override that would be lost is refused. The models take its alarm."""
    decided = _config_of(next(iter(models.values())))
    given = dict(flattened({key: config.get(key) for key in decided}))
    fixed = dict(flattened(decided))
    of_members = [f"model.{name}" for name in decided["model"]]
    for key in given.keys() | fixed.keys():
        if not is_under(key, set(overridden) - {"model"}) or given.get(key) == fixed.get(key):
            continue
        if is_under(key, _FREE):
            section, _, name = key.partition(".")
            decided[section][name] = given.get(key)
        elif not key.startswith("model.") or is_under(key, of_members):
            raise InputError(
                f"{key} is {fixed.get(key, 'not set')} in the pretrained model, and cannot be changed. "
                "Leave that override out."
            )
    decided["model"] = config["model"] | decided["model"]
    targets = dict(config["targets"])
    for name, model in models.items():
        model.alarm = AlarmSettings(decided["alarm"]["threshold"], decided["alarm"]["hold_s"])
        if isinstance(column := model.target.for_output(model.output), Column):
            targets[name] = targets.get(name, {}) | {"kind": column.kind, "classes": column.classes}
    return config | decided | {"tasks": list(models), "targets": targets}
