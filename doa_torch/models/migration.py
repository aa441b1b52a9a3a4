"""Model files of earlier formats, as files of today's."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from doa_torch.index.output import Index
from doa_torch.index.stored import stages_of
from doa_torch.index.target import Bis
from doa_torch.pipeline.plain import as_plain
from doa_torch.pipeline.recipe import Recipe
from doa_torch.targets.alarm import AlarmSettings
from doa_torch.targets.base import LabelSettings, Target
from doa_torch.targets.column import Column
from doa_torch.targets.depth import Depth
from doa_torch.targets.marker import Marker
from doa_torch.targets.outputs import Classes, Consciousness, Ordinal, Output, Value

Values = dict[str, Any]

# Format 1 knew four tasks by name. These are their outputs in format 2.
OUTPUTS_OF_FORMAT_1: dict[str, Values] = {
    "index": {"kind": "index", "alarm_blocks": 0},
    "depth": {"kind": "ordinal", "classes": [1, 2, 3, 4, 5], "conscious_from": 4},
    "recovery": {"kind": "consciousness", "slope": 1.0},
    "induction": {"kind": "consciousness", "slope": 1.0},
}
_OUTPUTS_OF_FORMAT_2 = {cls.kind.value: cls for cls in (Classes, Ordinal, Consciousness, Value, Index)}


def default_first(tasks: list[str]) -> list[str]:
    """Programs rely on the order in which format 1 chose a file's default task. A user's own come after those."""
    ours = [task for task in OUTPUTS_OF_FORMAT_1 if task in tasks]
    return ours + [task for task in tasks if task not in ours]


def _from_format_1(tensors: dict[str, Tensor], values: Values) -> tuple[dict[str, Tensor], Values]:
    tasks = {}
    for name, output in OUTPUTS_OF_FORMAT_1.items():
        if stored := values["tasks"].get(name):
            fitted = {
                "slope": float(tensors.pop(f"{name}/slope")),
                "alarm_blocks": stored.pop("alarm_blocks"),
            }
            output = {key: fitted.get(key, value) for key, value in output.items()}
            tasks[name] = stored | {"output": output | {"name": name}}
    renamed = {name.replace("/features.", "/pipeline.", 1): tensor for name, tensor in tensors.items()}
    return renamed, values | {"tasks": tasks}


def _config_beside(path: Path) -> Values:
    """Earlier formats did not hold the label settings, but the run that wrote the file did."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if path.name == "model.safetensors":
            return dict(json.loads(path.with_name("provenance.json").read_text("utf-8"))["config"])
    return {}


def _target_of(output: Output, config: Values, alarm: AlarmSettings) -> Target:
    settings = LabelSettings(**config.get("labels", {}))
    if isinstance(output, Index):
        return Bis(output.name, settings, alarm, output.alarm_blocks, output.robust)
    if isinstance(output, Consciousness):
        return Marker(output.name, settings, alarm)
    if isinstance(output, Ordinal) and output.conscious_from:
        return Depth(output.name, settings, alarm)
    column = Column(output.name, settings, alarm)
    if (reach_s := config.get("targets", {}).get(output.name, {}).get("reach_s")) is not None:
        column = replace(column, reach_s=reach_s)
    return column.for_output(output)


def _task_from_format_2(task: Values, config: Values, alarm: AlarmSettings) -> Values:
    recipe = dict(task["recipe"])
    robust = recipe.pop("robust", False)
    stages = stages_of(recipe.pop("screen", False), robust)
    arguments = dict(task["output"])
    cls = _OUTPUTS_OF_FORMAT_2[arguments.pop("kind")]
    if cls is Index:
        arguments |= {"robust": robust, "is_of_earlier_release": True}
    output = cls(**arguments)
    parts = {
        "recipe": Recipe(**recipe, stages=stages),
        "output": output,
        "target": _target_of(output, config, alarm),
    }
    return task | as_plain(parts)


def migrated(
    path: Path, tensors: dict[str, Tensor], values: Values, version: int
) -> tuple[dict[str, Tensor], Values]:
    if version < 2:
        tensors, values = _from_format_1(tensors, values)
    if version < 3:
        config = _config_beside(path)
        alarm = AlarmSettings(**values.get("alarm", {}))
        tasks = {name: _task_from_format_2(task, config, alarm) for name, task in values["tasks"].items()}
        values = values | {"tasks": tasks, "is_of_earlier_release": True}
    return tensors, values
