"""From a config to a job: import what it names, and bind the arguments."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from doa_torch.cli.arguments import imported
from doa_torch.errors import InputError
from doa_torch.models.model import load_models
from doa_torch.models.model_file import model_path
from doa_torch.nn import Probe
from doa_torch.pipeline.specs import Trusted, is_ours, name_of, trusting
from doa_torch.protocols import Protocol
from doa_torch.runs.job import Job, require_keys
from doa_torch.runs.listings import Listings
from doa_torch.runs.migration import with_moves
from doa_torch.runs.pretrained import adopted, is_under
from doa_torch.runs.provenance import Invocation, chosen_by
from doa_torch.runs.results import Results
from doa_torch.runs.same_run import kept_defaults, stored_config
from doa_torch.storage import as_list, flattened
from doa_torch.training.estimators import is_estimator
from doa_torch.users_code import code_digest, is_users

_TRAINING_KEYS = (
    *("model", "optimizer", "scheduler", "loss", "callbacks", "freeze"),
    *("transforms", "balance"),
    *("val", "validate", "inner_folds", "keep_fold_models", "trainer.max_epochs"),
)


def _target(key: str, spec: object) -> Any:
    if not isinstance(spec, dict) or not spec.get("_target_"):
        raise InputError(
            f"{key} must name a class or function under _target_, got {spec!r}. Choose an option of its group."
        )
    return imported(f"{key}: {spec['_target_']}", spec["_target_"])


def _bound(key: str, spec: dict[str, Any]) -> partial[Any]:
    """As `hydra.utils.instantiate` with `_partial_`, but a wrong key is named and errors keep their own words."""
    target = _target(key, spec)
    arguments = {
        name: _bound(f"{key}.{name}", value) if isinstance(value, dict) and "_target_" in value else value
        for name, value in spec.items()
        if name not in ("_target_", "_partial_")
    }
    parameters = inspect.signature(target).parameters
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        require_keys(key, arguments, list(parameters))
    return partial(target, **arguments)


def _optional(config: dict[str, Any], key: str) -> partial[Any] | None:
    if not config.get(key):
        return None
    return _bound(key, config[key])


def _made(config: dict[str, Any], section: str) -> dict[str, Any]:
    """The objects of a section that has a name for each."""
    specs = config.get(section) or {}
    if not isinstance(specs, dict):
        raise InputError(
            f"{section} must have a name for each, as in +{section}.NAME._target_=CLASS; got {specs!r}."
        )
    objects = {}
    for name, spec in specs.items():
        try:
            objects[name] = _bound(f"{section}.{name}", spec)()
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{section}.{name}: {error}. Correct its keys.") from error
    return objects


def _loss(path: str, spec: Any) -> Any:
    if not spec:
        return None
    loss = _bound(path, spec)
    weights = {
        key: torch.tensor(value).float()
        for key, value in loss.keywords.items()
        if key.endswith("weight") and isinstance(value, list)
    }
    if inspect.isclass(loss.func):
        return loss(**weights)
    return partial(loss, **weights)


def _losses(config: dict[str, Any]) -> dict[str, Any]:
    targets = config["targets"] if isinstance(config["targets"], dict) else {}
    specs = {name: given.get("loss") for name, given in targets.items() if isinstance(given, dict)}
    return {name: _loss(f"targets.{name}.loss", spec) for name, spec in specs.items() if spec}


def _transforms(config: dict[str, Any]) -> list[Any]:
    """A class is built, and a function is called with the batch."""
    if not isinstance(specs := config["transforms"], dict):
        raise InputError(
            f"transforms must have a name for each, as in +transforms.NAME._target_=CLASS; got {specs!r}."
        )
    bound = [_bound(f"transforms.{name}", spec) for name, spec in specs.items()]
    return [transform() if inspect.isclass(transform.func) else transform for transform in bound]


def _encoder_weights(config: dict[str, Any]) -> dict[str, torch.Tensor] | None:
    if config["pretrained"] is not None or not (path := config["model"].get("encoder_weights")):
        return None
    try:
        return safetensors.torch.load_file(Path(str(path)).expanduser())
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(
            f"model.encoder_weights: {path} is missing, or is no safetensors file. A pickle is never opened. Write it "
            "with safetensors.torch.save_file(encoder.state_dict(), path)."
        ) from error


def _scheduler(config: dict[str, Any]) -> partial[Any] | None:
    scheduler = _optional(config, "scheduler")
    if scheduler and "total_iters" in inspect.signature(scheduler).parameters:
        # torch's default is a few steps. Without a value, the task fills in the whole fit.
        return partial(scheduler, total_iters=scheduler.keywords.get("total_iters"))
    return scheduler


def _task_class(config: dict[str, Any]) -> partial[Any] | None:
    """A name alone, or a spec with arguments of the subclass's own."""
    if not (spec := config["model"].get("task")):
        return None
    return _bound("model.task", spec if isinstance(spec, dict) else {"_target_": spec})


def _estimators(config: dict[str, Any]) -> dict[str, Any]:
    """By the kind of target. One that is named without a kind serves both."""
    if not (specs := config["model"].get("estimator")):
        return {}
    if isinstance(specs, dict) and "_target_" in specs:
        specs = dict.fromkeys(("classes", "values"), specs)
    require_keys("model.estimator", specs, ("classes", "values"))
    estimators = _made({"model.estimator": specs}, "model.estimator")
    if not all(map(is_estimator, estimators.values())):
        raise InputError("model.estimator must name a scikit-learn estimator under _target_.")
    return estimators


def _with_fixed_folds(config: dict[str, Any]) -> dict[str, Any]:
    """A run's folder stands for its folds. The config then holds the folds themselves, for the record."""
    protocols = config["protocol"] if isinstance(config["protocol"], dict) else {}
    spec = protocols.get("fixed")
    if not (isinstance(spec, dict) and isinstance(spec.get("folds"), str)):
        return config
    return config | {"protocol": protocols | {"fixed": spec | {"folds": Results.load(spec["folds"]).folds}}}


def _trainer(config: dict[str, Any]) -> dict[str, Any]:
    """With the objects that it names, such as a strategy or a profiler."""
    if not isinstance(arguments := config["trainer"], dict):
        raise InputError(f"trainer must hold the arguments of Lightning's Trainer, got {arguments!r}.")
    specs = {key: spec for key, spec in arguments.items() if isinstance(spec, dict) and "_target_" in spec}
    return arguments | _made({"trainer": specs}, "trainer")


def _logger(config: dict[str, Any]) -> Callable[[Path], Any] | None:
    """One whose first argument is a folder gets the run's. Others, such as MLflow's, have a place of their own."""
    if not (logger := _optional(config, "logger")):
        return None
    first = next(iter(inspect.signature(logger.func).parameters.values()), None)
    is_folder = first and (first.default is first.empty or first.name.endswith(("dir", "folder", "path")))
    if first and is_folder and first.name not in logger.keywords:
        return logger
    return lambda _: logger()


def _protocols(config: dict[str, Any]) -> list[Protocol]:
    protocols = _made(config, "protocol")
    for name, protocol in protocols.items():
        if not isinstance(protocol, Protocol):
            raise InputError(f"protocol.{name} must be a subclass of doa_torch.protocols.Protocol.")
    return list(protocols.values())


def _trusted(config: dict[str, Any]) -> Trusted:
    """Whatever the user's own config names."""
    specs = {f"features.{name}": spec for name, spec in (config.get("features") or {}).items()}
    model = config["model"] if isinstance(config["model"], dict) else {}
    if not model.get("estimator"):
        specs["model.member"] = model.get("member")
    if isinstance(member := specs.get("model.member"), dict) and member.get("_target_") == name_of(Probe):
        specs["model.member.encoder"] = member.get("encoder")
    classes = {key: _target(key, spec) for key, spec in specs.items()}
    trusted = {
        specs[key]["_target_"]: cls for key, cls in classes.items() if not is_ours(specs[key]["_target_"])
    }
    return trusted | dict(trusting(imported(f"trust: {name}", name) for name in as_list(config["trust"])))


def _users_code(config: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """What the results rest on, with its digest."""
    named = [
        str(value)
        for key, value in flattened(config)
        if key.endswith("_target_") and not key.startswith("logger")
    ]
    if isinstance(task := config["model"].get("task"), str):
        named.append(task)
    for name in dict.fromkeys([*named, *as_list(config["trust"])]):
        if is_users(code := imported(name, name)):
            yield name, code_digest(code)


def _require_features_used(config: dict[str, Any], overridden: list[str]) -> None:
    names_features = any(is_under(key, ["features"]) for key in overridden)
    if config["model"].get("raw") and config.get("features") and names_features:
        raise InputError("This model takes raw windows, so features would go unused. Leave them out.")


def _require_no_training_keys(overridden: list[str]) -> None:
    if unused := [key for key in overridden if is_under(key, _TRAINING_KEYS)]:
        raise InputError(
            f"{unused[0]} is about training, and this run only scores a model. Leave it out, or use train."
        )


def build_job(given: dict[str, Any], folder: Path, invocation: Invocation, listings: Listings) -> Job:
    given = _with_fixed_folds(with_moves(given))
    overridden = list(chosen_by(invocation["overrides"]))
    stored = stored_config(folder, invocation, given)
    config = stored or given
    trusted = _trusted(config)
    models = {}
    if (source := config["pretrained"]) is not None:
        path = model_path(None if source == "shipped" else str(source))
        models = {model.task: model for model in load_models(path, trusted, as_list(config["tasks"]))}
        given = adopted(given, overridden, models)
        config = stored or given
    else:
        _require_features_used(config, overridden)
    training = {
        "optimizer": _bound("optimizer", config.get("optimizer", {})),
        "scheduler": _scheduler(config),
        "loss": _loss("loss", config.get("loss")),
    }
    code = dict(_users_code(config))
    if (encoder_weights := _encoder_weights(config)) is not None:
        weights_digest = hashlib.sha256(safetensors.torch.save(encoder_weights))
        code["model.encoder_weights"] = weights_digest.hexdigest()[:16]
    job = Job(
        config,
        folder,
        invocation,
        dataset=_bound("data", config["data"]),
        protocols=_protocols(config),
        training=training,
        task_class=_task_class(config),
        estimators=_estimators(config),
        losses=_losses(config),
        transforms=_transforms(config),
        encoder_weights=encoder_weights,
        callbacks=list(_made(config, "callbacks").values()),
        metrics=_made(config, "metrics"),
        study=_optional(config, "study"),
        logger=_logger(config),
        trainer=_trainer(config),
        trusted=trusted,
        pretrained=models,
        code=code,
        listings=listings,
        warnings=kept_defaults(config, given),
    )
    if not job.trained_protocols:
        _require_no_training_keys(overridden)
    return job
