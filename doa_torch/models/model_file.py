"""The stored form of models: tensors and plain values. One file may hold several tasks."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.utils.parametrize import type_before_parametrizations

from doa_torch.errors import InputError, require_choice
from doa_torch.index.config import SHIPPED, STORED_CLASSES
from doa_torch.io.output_gate import require_output
from doa_torch.models.members import new_member, one_by_one, sizes_of
from doa_torch.models.migration import default_first, migrated
from doa_torch.models.origin import Origin
from doa_torch.nn.copying import clone
from doa_torch.pipeline.covariates import Covariates
from doa_torch.pipeline.function import Function
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.plain import as_plain, by_stored_name, from_plain
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.specs import Blueprint, Trusted, name_of
from doa_torch.storage import load_tensors, save_tensors
from doa_torch.targets.alarm import AlarmSettings
from doa_torch.targets.base import LabelSettings
from doa_torch.targets.column import Column
from doa_torch.targets.depth import Depth
from doa_torch.targets.marker import Marker
from doa_torch.targets.outputs import Classes, Consciousness, Ordinal, Value
from doa_torch.targets.several import Joint, Several
from doa_torch.version import __version__

if TYPE_CHECKING:
    from doa_torch.models.model import Model

MODEL_FILE = "model.safetensors"
OUR_CLASSES = by_stored_name(
    [
        *(Recipe, LabelSettings, AlarmSettings),
        *(Column, Depth, Marker, Several, Joint, Covariates),
        *(Classes, Ordinal, Consciousness, Value),
        *STORED_CLASSES,
    ]
)


def model_path(run_dir: str | os.PathLike[str] | None) -> Path:
    path = SHIPPED if run_dir is None else Path(run_dir).expanduser()
    if path.is_dir():
        path = path / MODEL_FILE
    if not path.is_file():
        raise InputError(
            f"There is no model at {path}. Name the folder of a finished run, trained without refit=false. "
            "A scikit-learn estimator gives none."
        )
    return path


def described_model(model: "Model") -> dict[str, Any]:
    """Its weights identify it, wherever its file has been moved to."""
    weights = hashlib.sha256()
    for _, tensor in sorted(model.state_dict().items()):
        if isinstance(tensor, torch.Tensor):
            weights.update(tensor.cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return {
        "task": model.task,
        "weights_sha256": weights.hexdigest(),
        "n_subjects": model.origin.n_subjects,
        "simulated": model.simulated,
        "credit": model.origin.credit,
    }


def _described(model: "Model") -> dict[str, Any]:
    return {
        "recipe": as_plain(model.pipeline.recipe),
        "output": as_plain(model.output),
        "target": as_plain(replace(model.target, alarm=model.alarm)),
        "covariates": as_plain(model.covariates),
        "member": model.member_spec,
        "n_members": {head: len(members) for head, members in model.ensembles.items()},  # type: ignore[arg-type]
    }


def _built(
    cls: type["Model"], described: dict[str, Any], state: dict[str, Tensor], trusted: Trusted, origin: Origin
) -> "Model":
    if sum(described["n_members"].values()) > max(len(state), 1):
        raise ValueError("it lists more members than it holds")
    classes = {**trusted, **OUR_CLASSES}
    recipe = from_plain(described["recipe"], classes)
    output = from_plain(described["output"], classes)
    target = from_plain(described["target"], classes)
    covariates = Covariates()
    if "covariates" in described:  # earlier formats had none
        covariates = from_plain(described["covariates"], classes)
    blueprint = Blueprint(described["member"], trusted)
    with torch.random.fork_rng(devices=[]):  # building modules draws their initial weights
        pipeline = Pipeline(recipe, trusted)
        members = {
            name: [
                new_member(blueprint, sizes_of(head, recipe, len(covariates)))
                for _ in range(described["n_members"][name])
            ]
            for name, head in output.heads(pipeline).items()
        }
    model = cls(pipeline, Scaler(), members, output, target, described["member"], origin, covariates)
    model.load_state_dict(state)
    return model


def _probed(model: "Model", real_rows: Tensor | None) -> list[Tensor]:
    """The features of noise, and what every member makes of rows. A clamp or a vote would hide a difference."""
    generator = torch.Generator().manual_seed(0)
    recipe = model.pipeline.recipe
    windows = 20 * torch.randn(3, len(recipe.region_names), recipe.size, generator=generator)
    rows = torch.randn(3, *model.pipeline.input_shape, generator=generator)
    if real_rows is not None:
        rows = torch.cat([rows, model.scaler(real_rows)])
    covariates = None
    if model.covariates:
        leading = rows.shape[: 2 if recipe.context else 1]
        covariates = torch.randn(*leading, len(model.covariates), generator=generator)
    outputs = [
        one_by_one(model.ensembles[name], head)(
            rows[..., : head.shape[-1]], covariates if head.decides else None
        )
        for name, head in model.heads.items()
    ]
    return [model.pipeline(windows), *outputs]


@torch.no_grad()
def require_rebuildable(model: "Model", cls: type["Model"]) -> None:
    """A file must open as the model that was saved, and only its spec tells how to build a user's module."""
    code = [
        part.function if isinstance(part, Function) else type_before_parametrizations(part)
        for part in model.modules()
    ]
    code += map(type, (*model.output.parts.values(), *model.target.parts, *model.pipeline.recipe.stages))
    trusted = {name_of(part): part for part in code}
    original = clone(model).cpu().float().eval()
    try:
        rebuilt = _built(cls, _described(model), original.state_dict(), trusted, model.origin)
        expected = _probed(original, model.real_rows)
        torch.testing.assert_close(_probed(rebuilt, model.real_rows), expected, equal_nan=True)
    except (InputError, RuntimeError, TypeError, ValueError, AssertionError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{type(model.members[0]).__name__} cannot be rebuilt as it is from what the file would hold ({cause}). "
            "Give its constructor's arguments: Model.from_task(task, data, arguments={...}). For cross_validate, "
            "give the task partial(YourClass, ...) in place of a module."
        ) from error


def model_as_plain(model: "Model") -> dict[str, Any]:
    """Tensors and plain values, for a checkpoint of the task that tunes it."""
    return {"described": _described(model), "state": model.state_dict(), "origin": asdict(model.origin)}


def model_from_plain(values: dict[str, Any], cls: type["Model"], trusted: Trusted) -> "Model":
    return _built(cls, values["described"], values["state"], trusted, Origin(**values["origin"]))


def require_replaceable(path: Path) -> None:
    if not path.is_file():
        return
    try:
        load_tensors(path, "model")
    except InputError:
        require_output("path", path, (), [path.suffix.lower()])


def save_models(path: Path, models: Sequence["Model"]) -> None:
    """They share one record of their origin."""
    tensors = {
        f"{model.task}/{name}": tensor for model in models for name, tensor in model.state_dict().items()
    }
    origin = max((model.origin for model in models), key=lambda origin: origin.n_subjects)
    if origin.inputs is not None:
        digests = {digest for model in models for digest in model.origin.inputs or ()}
        origin = replace(origin, inputs=sorted(digests))
    tasks = {model.task: _described(model) for model in models}
    save_tensors(path, "model", tensors, {"tasks": tasks, "written_by": __version__, **asdict(origin)})


def read_models(
    path: Path, cls: type["Model"], trusted: Trusted, tasks: Sequence[str] | None
) -> Iterator["Model"]:
    tensors, values, version = load_tensors(path, "model")
    try:
        tensors, values = migrated(path, tensors, values, version)
        origin = Origin(
            **{field.name: values[field.name] for field in fields(Origin) if field.name in values}
        )
        for task in tasks or default_first(list(values["tasks"])) or [""]:
            require_choice("task", task, values["tasks"])
            state = {
                name.removeprefix(f"{task}/"): tensor
                for name, tensor in tensors.items()
                if name.rpartition("/")[0] == task
            }
            yield _built(cls, values["tasks"][task], state, trusted, origin).requires_grad_(False)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        advice = "Copy it again, or train again."
        if trusted:
            advice += " If it holds a module of your own, that class may have changed."
        raise InputError(f"{path} is damaged: its parts do not fit together. {advice}") from error
