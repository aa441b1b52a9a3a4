"""The stored form of trained predictors: tensors and plain values."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from doa_torch import __version__
from doa_torch.errors import InputError, require_choice
from doa_torch.pipeline.features import Features
from doa_torch.pipeline.predictor import Blueprint, Predictor, Scaler
from doa_torch.pipeline.recipe import Recipe, Trusted
from doa_torch.storage import load_tensors, save_tensors

MODEL_FILE = "model.safetensors"
SHIPPED = Path(__file__).with_name("depth_index.safetensors")


def save_predictors(path: Path, predictors: dict[str, Predictor], about: dict[str, Any]) -> None:
    """`about` holds the alarm's settings, and says what the model was trained on."""
    tensors = {
        f"{task}/{name}": t
        for task, predictor in predictors.items()
        for name, t in predictor.state_dict().items()
    }
    tasks = {
        task: {
            "recipe": asdict(predictor.features.recipe),
            "member": predictor.blueprint.member,
            "alarm_blocks": predictor.blueprint.alarm_blocks,
            "n_members": {head: len(members) for head, members in predictor.ensembles.items()},  # type: ignore[arg-type]
        }
        for task, predictor in predictors.items()
    }
    save_tensors(path, "model", tensors, {"tasks": tasks, "written_by": __version__, **about})


def load_predictor(path: Path, task: str | None, trusted: Trusted) -> tuple[Predictor, dict[str, Any]]:
    tensors, about = load_tensors(path, "model")
    try:
        tasks = about.pop("tasks")
        task = task or next(name for name in ("index", "depth", "recovery", "induction") if name in tasks)
        require_choice("task", task, tasks)
        stored = tasks[task]
        if sum(stored["n_members"].values()) > max(len(tensors), 1):
            raise ValueError("it lists more members than it holds")
        with torch.random.fork_rng(devices=[]):  # building modules draws their initial weights
            features = Features(Recipe(**stored["recipe"]), trusted)
            blueprint = Blueprint(task, stored["member"], features, trusted, stored["alarm_blocks"])
            members = {
                n: [blueprint.new_member(head) for _ in range(stored["n_members"][n])]
                for n, head in blueprint.heads.items()
            }
        predictor = Predictor(blueprint, Scaler(features.input_shape), members)
        predictor.load_state_dict(
            {n.removeprefix(f"{task}/"): t for n, t in tensors.items() if n.startswith(f"{task}/")}
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, StopIteration) as error:
        raise InputError(
            f"{path} is damaged: its parts do not fit together. Copy it again, or train again."
        ) from error
    return predictor.requires_grad_(False), about
