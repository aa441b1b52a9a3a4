"""A run's config as plain values, checked, and the public objects that it describes."""

import inspect
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger
from sklearn.base import BaseEstimator
from torch import Tensor
from torchmetrics import Metric

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.loading import Batch
from doa_torch.datamodules.named_targets import target_named
from doa_torch.datasets import DataSet
from doa_torch.errors import InputError, require_choice, require_integer, require_positive
from doa_torch.index.config import CONFIG_KEYS, configured, require_plain
from doa_torch.models.model import Model
from doa_torch.pipeline.specs import Blueprint, Trusted, build, is_ours, name_of
from doa_torch.protocols import CrossSubject, External, Protocol
from doa_torch.report.section import Section
from doa_torch.runs.folder import files_of_run, switched_off
from doa_torch.runs.listings import Listings
from doa_torch.runs.provenance import Invocation
from doa_torch.runs.results import Results
from doa_torch.runs.same_run import OPERATING_KEYS
from doa_torch.setting_limits import (
    MAX_BATCH_SIZE,
    MAX_EPOCHS,
    MAX_MEMBERS,
    MAX_REPEATS,
    MAX_STEPS,
    require_weights,
)
from doa_torch.storage import as_list
from doa_torch.targets.alarm import AlarmSettings
from doa_torch.targets.base import LabelSettings, Target
from doa_torch.targets.column import OF_A_COLUMN
from doa_torch.targets.several import Several
from doa_torch.tasks.classification import Classification
from doa_torch.tasks.losses import Loss
from doa_torch.tasks.multi import MultiTask
from doa_torch.tasks.regression import Regression
from doa_torch.tasks.task import Task
from doa_torch.training.estimators import configured_estimator
from doa_torch.training.trainers import validating_by_steps

MODEL_KEYS = (
    *("member", "n_members", "keep", "draw", "per_class", "scaling"),
    *("steps", "batch_size", "lr", "weight_decay", "context", "raw"),
    *("dense", "compile", "encoder_weights", "task", "class_weight", "estimator"),
)
_KEYS = {
    "": (
        *("data", "tasks", "targets", "labels", "on_bad_file"),
        *("sfreq", "regions", "filter", "windows", "features", "augment_hours"),
        *("model", "pretrained", "freeze", "optimizer", "scheduler", "loss", "callbacks", "trainer", "alarm"),
        *(
            "protocol",
            "seed",
            "split_seed",
            "val",
            "validate",
            "inner_folds",
            "metrics",
            "keep_fold_models",
            "study",
        ),
        *("multitask", "covariates", "balance", "transforms", "against", "group_by"),
        *OPERATING_KEYS,
        *CONFIG_KEYS,
    ),
    "filter": ("low", "high", "remove", "notch", "order"),
    "windows": ("length_s", "step_s", "smoothing", "reject", "tolerance"),
    "labels": [field.name for field in fields(LabelSettings)],
    "model": MODEL_KEYS,
    "alarm": ("threshold", "hold_s", "blocks"),
    "cache": ("enabled", "dir"),
}


def require_keys(section: str, found: object, known: Collection[str]) -> None:
    if not isinstance(found, dict):
        raise InputError(f"{section} must hold the keys {', '.join(known)}; got {found!r}.")
    for key in found.keys() - set(known):
        close = get_close_matches(str(key), known, 1)
        advice = f"Choose from: {', '.join(known)}."
        if close:
            advice = f"Did you mean {close[0]}?"
        path = f"{section}.{key}" if section else key
        raise InputError(f"There is no key {path}. {advice}")


def _in_turn(transforms: list[Callable[[Batch], Batch]], batch: Batch) -> Batch:
    for transform in transforms:
        batch = transform(batch)
    return batch


def _check_model(model: dict[str, Any]) -> None:
    if not isinstance(model.get("member"), dict) and not model["estimator"]:
        raise InputError("model.member must be a module, with its class under _target_.")
    require_integer("model.n_members", model["n_members"], 1, MAX_MEMBERS)
    require_integer("model.steps", model["steps"], 1, MAX_STEPS)
    require_integer("model.batch_size", model["batch_size"], 1, MAX_BATCH_SIZE)
    require_positive("model.keep", model["keep"], 1)
    require_positive("model.lr", model["lr"])
    if model["weight_decay"] != 0:
        require_positive("model.weight_decay", model["weight_decay"])
    if model["per_class"] is not None:
        require_integer("model.per_class", model["per_class"], 1)
    require_choice("model.raw", model["raw"], (True, False))
    require_choice("model.draw", model["draw"], ("all", "balanced", "bootstrap"))
    require_choice("model.scaling", model["scaling"], ("each", "shared", "none"))
    require_choice("model.class_weight", model["class_weight"], ("balanced", None))
    require_choice("model.compile", model["compile"], (True, False))


def _check_member(model: dict[str, Any]) -> None:
    """A network of ours is built without memory and for the smallest inputs, so that it checks its own arguments."""
    spec = model["member"]
    if not is_ours(spec["_target_"]) or "encoder" in spec:
        return
    smallest = {"n_inputs": 1, "n_chans": 1, "n_outputs": 1, "n_times": 256, "sfreq": 128}
    try:
        with torch.device("meta"):
            member = build(spec, {}, **smallest)
    except InputError as error:
        raise InputError(f"model.member: {error}") from error
    n_weights = sum(parameter.numel() for parameter in member.parameters())
    require_weights(f"model.n_members={model['n_members']} of model.member", model["n_members"] * n_weights)


@dataclass(frozen=True)
class Job:
    """The fields after `invocation` hold what the config's `_target_` keys name.

    Attributes:
        training: A task's `optimizer`, `scheduler` and `loss`.
        task_class: The subclass of a task that `model.task` names, with any arguments of its own.
        estimators: What `model.estimator` names, for classes and for values. They take the place of a task.
        losses: Those of single targets, by name.
        pretrained: The models to start from, by target.
        code: A digest of each class or function of the user's own.
        trainer: Lightning's arguments. The run adds its folder, its logger and the callbacks.
        listings: The data sets that earlier jobs of its sweep have listed.
        data: Each target's data module, for a study.
    """

    config: dict[str, Any]
    folder: Path
    invocation: Invocation
    dataset: Callable[[], DataSet]
    protocols: list[Protocol]
    training: dict[str, Any]
    task_class: partial[Task] | None
    estimators: dict[str, BaseEstimator]
    losses: dict[str, Loss]
    transforms: list[Callable[[Batch], Batch]]
    encoder_weights: dict[str, Tensor] | None
    callbacks: list[Callback]
    metrics: dict[str, Metric]
    study: Callable[[Results, "Job"], list[Section]] | None
    logger: Callable[[Path], Logger] | None
    trusted: Trusted
    pretrained: dict[str, Model]
    code: dict[str, str]
    warnings: list[str]
    trainer: dict[str, Any]
    listings: Listings
    data: dict[str, EEGDataModule] = field(default_factory=dict)

    def __post_init__(self) -> None:
        config = self.config
        for section, known in _KEYS.items():
            require_keys(section, config[section] if section else config, known)
        if not self.protocols:
            raise InputError(
                "protocol is empty. Choose bootstrap, half_split, blocked, cross_subject or cross_group."
            )
        if not self.pretrained and self.scores_frozen:
            raise InputError(
                "protocol=external scores a model that is already trained. Name it with pretrained=RUN_DIR."
            )
        if not self.pretrained and config["freeze"]:
            raise InputError(
                "freeze would keep random weights. Name a model to start from with pretrained=RUN_DIR."
            )
        if (config["against"] or config["group_by"]) and not self.scores_frozen:
            raise InputError(
                "against and group_by are for evaluate. In training, use tasks and protocol=cross_group."
            )
        _check_model(config["model"])
        if self.pretrained and self.estimators:
            raise InputError("A scikit-learn estimator cannot start from pretrained. Leave one of them out.")
        if config["inner_folds"] is not None:
            require_integer("inner_folds", config["inner_folds"], 2, MAX_REPEATS)
        if not self.pretrained and not self.estimators:
            _check_member(config["model"])
        if config["trainer"].get("max_epochs") not in (None, -1):
            require_integer("trainer.max_epochs", config["trainer"]["max_epochs"], 1, MAX_EPOCHS)
        for key in ("memory_mb", "checkpoint_every_s", "augment_hours"):
            if config[key] != 0:
                require_positive(key, config[key])
        for key in ("validate", "overwrite", "keep_fold_models", "multitask", "report", "refit"):
            require_choice(key, config[key], (True, False))
        require_choice("cache.enabled", config["cache"]["enabled"], (True, False))
        # A bad value is found before any work.
        self.data_modules(DataSet("", []), Path())

    @property
    def trained_protocols(self) -> list[Protocol]:
        return [protocol for protocol in self.protocols if not isinstance(protocol, External)]

    @property
    def scores_frozen(self) -> bool:
        return len(self.trained_protocols) < len(self.protocols)

    @property
    def inner(self) -> Protocol | None:
        return CrossSubject(self.config["inner_folds"]) if self.config["inner_folds"] else None

    @property
    def files(self) -> list[str]:
        """The names and patterns of what the run may write. A study of the user's own tells them only at its end."""
        of_study = getattr(getattr(self.study, "func", None), "files", [])
        of_run = files_of_run(bool(self.trained_protocols), self.config["keep_fold_models"], bool(self.inner))
        files = [*of_run, *of_study]
        return [name for name in files if not switched_off(name, self.config)]

    def with_model(self, **changes: Any) -> Self:
        """The same job, with other values under `model`."""
        return replace(self, config=self.config | {"model": self.config["model"] | changes})

    def _targets(self) -> list[Target]:
        config = self.config
        names = list(dict.fromkeys(as_list(config["tasks"])))
        columns = config["targets"]
        if not names:
            raise InputError(
                "tasks is empty. Choose from induction, recovery, depth, index and the label files' columns."
            )
        if not isinstance(columns, dict):
            raise InputError(
                f"targets must describe columns, as in +targets.propofol.kind=value; got {columns!r}."
            )
        for name, arguments in columns.items():
            require_choice("each of targets", name, names)
            require_keys(f"targets.{name}", arguments, (*OF_A_COLUMN, "weight", "loss"))
            if "weight" in arguments and not config["multitask"]:
                raise InputError(
                    f"targets.{name}.weight is for a model that learns several. Set multitask=true."
                )
        settings = LabelSettings(**config["labels"])
        alarm = AlarmSettings(config["alarm"]["threshold"], config["alarm"]["hold_s"])
        targets = [
            replace(target_named(name, settings, **self.of_column(name)), alarm=alarm) for name in names
        ]
        if config["multitask"]:
            require_plain(config)
            return [Several.of(targets)]
        return [configured(target, config) for target in targets]

    def of_column(self, name: str) -> dict[str, Any]:
        return {
            key: value for key, value in self.config["targets"].get(name, {}).items() if key in OF_A_COLUMN
        }

    def data_modules(self, dataset: DataSet, cache_dir: Path) -> list[EEGDataModule]:
        """One for each target. They share what they can."""
        config = self.config
        shared = {
            key: config[key]
            for key in ("val", "seed", "split_seed", "augment_hours", "memory_mb", "on_bad_file")
        }
        shared |= {"test": 0, "cache_dir": cache_dir, "batch_size": config["model"]["batch_size"]}
        shared |= {"dense": config["model"]["dense"], "balance": config["balance"]}
        if self.transforms:
            shared["transform"] = partial(_in_turn, self.transforms)
        if self.pretrained:
            modules = [
                EEGDataModule.for_model(
                    model, dataset, labels=config["labels"], **self.of_column(name), **shared
                )
                for name, model in self.pretrained.items()
            ]
            for data in modules:
                data.preparation.store = modules[0].preparation.store
            return modules
        inputs = {key: config[key] for key in ("sfreq", "regions", "filter")}
        inputs["covariates"] = as_list(config["covariates"])
        inputs |= config["windows"] | {"reject": as_list(config["windows"]["reject"])}
        if not config["model"]["raw"]:
            specs = config.get("features") or {}
            inputs["features"] = {name: Blueprint(spec, self.trusted) for name, spec in specs.items()}
        first, *others = self._targets()
        data = EEGDataModule(dataset, first, context=config["model"]["context"], **inputs, **shared)
        return [data, *(data.view(target=target) for target in others)]

    def learner(self, data: EEGDataModule) -> Task | BaseEstimator:
        """What is cross-validated."""
        if not self.estimators:
            return self.task(data)
        kind = "classes" if data.classes else "values"
        if kind not in self.estimators:
            raise InputError(
                f"The target {data.preparation.target.name} needs model.estimator.{kind}. Name one."
            )
        model = self.config["model"]
        return configured_estimator(self.estimators[kind], model["scaling"], model["class_weight"])

    def task(self, data: EEGDataModule) -> Task:
        model = self.config["model"]
        arguments = self.training | {
            key: model[key] for key in ("lr", "weight_decay", "draw", "keep", "scaling", "compile")
        }
        arguments |= {
            "scheduler_interval": "step",
            "freeze": [str(part) for part in as_list(self.config["freeze"])],
        }
        module: Any = data.preparation.pretrained
        if module is None:
            module = Blueprint(model["member"], self.trusted, self.encoder_weights)
            arguments["n_members"] = model["n_members"]
        output = data.preparation.output
        loss = arguments.pop("loss")
        losses = {
            name: chosen for name in output.parts if (chosen := self.losses.get(name, loss)) is not None
        }
        if output.is_joint:
            weights = {
                name: given["weight"] for name, given in self.config["targets"].items() if "weight" in given
            }
            arguments |= {"losses": losses, "weights": weights, "class_weight": model["class_weight"]}
            return self._made(MultiTask, module, **arguments)
        arguments["loss"] = losses.get(output.name)
        if not data.classes:
            return self._made(Regression, module, **arguments)
        arguments |= {"per_class": model["per_class"], "class_weight": model["class_weight"]}
        return self._made(Classification, module, len(data.classes), **arguments)

    def _made(self, base: type[Task], *args: Any, **kwargs: Any) -> Task:
        """The task that suits the target, or the user's subclass of it."""
        if not (chosen := self.task_class):
            return base(*args, **kwargs)
        name = name_of(chosen.func)
        if not (isinstance(chosen.func, type) and issubclass(chosen.func, base)):
            raise InputError(
                f"model.task is {name}, and this target needs a subclass of doa_torch.{base.__name__}."
            )
        try:
            inspect.signature(chosen).bind(*args, **kwargs)
        except TypeError as error:
            raise InputError(
                f"model.task: {name} {error}. Let it take **kwargs, and pass them on to {base.__name__}."
            ) from error
        return chosen(*args, **kwargs)

    def trainer_arguments(self) -> dict[str, Any]:
        if self.trainer.get("max_epochs") is not None:
            return self.trainer
        # model.steps counts batches, and Lightning counts the optimiser's steps.
        accumulated = self.trainer.get("accumulate_grad_batches", 1)
        require_integer("trainer.accumulate_grad_batches", accumulated, 1)
        max_steps = self.trainer.get("max_steps") or math.ceil(self.config["model"]["steps"] / accumulated)
        arguments = {"max_steps": max_steps} | self.trainer
        if self.trainer.keys() & {"val_check_interval", "check_val_every_n_epoch"}:
            return arguments
        return arguments | validating_by_steps(max_steps, accumulated)
