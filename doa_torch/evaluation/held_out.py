"""Each fold's model on the rows that it never saw."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.heap import LITTLE_SLACK, trim_heap
from doa_torch.datamodules.table import Table
from doa_torch.errors import notify
from doa_torch.evaluation.alarms import alarms_against
from doa_torch.models.follower import Follower
from doa_torch.models.model import Model
from doa_torch.pipeline.quality import QUALITY_WORDS
from doa_torch.pipeline.stream import Inputs
from doa_torch.targets.outputs import Consciousness, Output
from doa_torch.targets.rows import grouped

_VALUES_AT_ONCE = 2**21  # of inputs, in one forward pass
_ROWS_ON_A_CPU = 2048  # with more, the members' layers fall out of its cache, and leave holes in the heap
_CODES = ("quality", "alarm", "technical_alarm")
PROBABILITY = "probability_{}"  # of the class with this place

Columns = dict[str, np.ndarray]
HeldOut = tuple[dict[str, pd.DataFrame], pd.DataFrame]  # each target's predictions, and the alarms' counts


class Trained(NamedTuple):
    """A fold, and the function that makes its model. That is not needed if the test rows' `predictions` are known."""

    fold: Fold
    model: Callable[[], Model]
    predictions: dict[str, Tensor] | None = None


def _chunks(places: np.ndarray, table: Table) -> list[np.ndarray]:
    n_values = len(places) * math.prod(table.pipeline.input_shape)
    return np.array_split(places, min(len(places), math.ceil(n_values / _VALUES_AT_ONCE)))


def _joined(parts: list[Columns]) -> Columns:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _pieces(model: Model, fold: Fold, case: int) -> Iterator[tuple[Inputs, Tensor | None]]:
    """A recording's windows, some at a time, with their covariates."""
    measured = fold.table.measured(case)
    chunks = _chunks(np.arange(len(measured.time_s)), fold.table)
    if fold.table.device.type == "cpu":
        chunks = [
            some for chunk in chunks for some in np.array_split(chunk, math.ceil(len(chunk) / _ROWS_ON_A_CPU))
        ]
    for windows in chunks:
        piece = Inputs._make(part[windows[0] : windows[-1] + 1] for part in measured)
        yield piece, model.covariates.along(fold.windows.covariates, case, piece.time_s)


@torch.inference_mode()
def shown_through(model: Model, fold: Fold, case: int) -> Columns:
    """What the monitor would have shown through a whole recording."""
    follower = Follower(model, model.steady_members(), model.alarm)
    return _joined([follower.shown(*piece) for piece in _pieces(model, fold, case)])


@torch.inference_mode()
def outputs_through(model: Model, fold: Fold, case: int) -> np.ndarray:
    """The same predictions, with none declined."""
    follower = Follower(model, model.steady_members(), model.alarm)
    parts = [follower.outputs(*piece)[model.output.column] for piece in _pieces(model, fold, case)]
    return torch.cat(parts).cpu().numpy()


def class_columns(probabilities: np.ndarray, output: Output) -> Columns:
    """From (n, n_classes)."""
    columns = {PROBABILITY.format(place): values for place, values in enumerate(probabilities.T)}
    if isinstance(output, Consciousness):
        columns["p_conscious"] = probabilities[:, 1]
    return columns


def _as_columns(predictions: dict[str, Tensor], fold: Fold) -> Columns:
    columns = {name: values.cpu().numpy() for name, values in predictions.items()}
    if "probabilities" in columns:
        columns |= class_columns(columns.pop("probabilities"), fold.windows.output)
    return columns


@torch.inference_mode()
def _row_by_row(model: Model, fold: Fold) -> Columns:
    members = model.steady_members()
    device = fold.table.device
    parts = []
    for positions in _chunks(fold.windows.positions[fold.test], fold.table):
        covariates = fold.covariates_at(positions)
        if covariates is not None:
            covariates = covariates.to(device)
        heads = model.head_outputs(fold.table.take(positions).to(device), members, covariates)
        by_part = model.output.predictions_by_part(heads)
        parts.append(_as_columns(by_part[fold.windows.target.name], fold))
    return _joined(parts) | {"row": fold.test}


def _along_recordings(
    model: Model, fold: Fold, mine: slice, alarms: list[dict[str, Any]]
) -> Iterator[Columns]:
    """A reading depends on all that came before. Each recording that is tested whole adds its counts to `alarms`."""
    rows = fold.windows.rows
    n_labels = np.bincount(rows.case)
    for case, places in list(grouped(rows.case[fold.test]))[mine]:
        shown = shown_through(model, fold, case)
        tested = fold.test[places]
        if len(tested) == n_labels[case]:
            alarms.append({"case": case, **alarms_against(shown, fold.windows.cohort.surveys[case].labels)})
        columns = {"prediction": shown[model.output.column], "p_conscious": shown["p_conscious"]}
        columns |= {name: shown[name].astype(np.int8) for name in _CODES}
        # Every fold has the column, even one whose model has no second opinion.
        columns["uncertain"] = np.full(len(shown["time_s"]), np.nan, np.float16)
        if model.output.gives_uncertain:
            columns["uncertain"][:] = shown["uncertain"]
        columns = {name: values[rows.window[tested]] for name, values in columns.items()}
        yield columns | {"row": tested.astype(np.int32)}


def testable_parts(fold: Fold) -> Iterator[tuple[str, Fold]]:
    for name in fold.windows.parts:
        part = fold.part(name)
        if len(part.test) and (len(part.train) or fold.windows.pretrained):
            yield name, part
        elif len(part.test):
            notify(f"A fold has no training label for {name}, so its predictions of that are not scored.")


def _as_table(parts: list[Columns]) -> pd.DataFrame:
    """The parts are emptied a column at a time, so that the predictions are never held twice."""
    parts.sort(key=lambda part: (part["split"][0], part["row"][0]))
    columns: dict[str, Any] = {}
    for name in list(parts[0]):
        columns[name] = np.concatenate([part.pop(name) for part in parts])
        trim_heap(LITTLE_SLACK)
    if "quality" in columns:
        columns["quality"] = pd.Categorical.from_codes(columns["quality"], QUALITY_WORDS)
    return pd.DataFrame(columns, copy=False)


def predict_held_out(folds: Iterable[Trained], cluster: Cluster) -> HeldOut:
    """The processes share the work."""
    parts: list[tuple[str, int, Columns]] = []
    alarms: list[dict[str, Any]] = []
    for number, (whole, new_model, known) in enumerate(folds):
        for name, fold in testable_parts(whole):
            if fold.windows.output.continuous:
                mine = slice((cluster.rank + number) % cluster.size, None, cluster.size)
                found = list(_along_recordings(new_model(), fold, mine, alarms))
            elif number % cluster.size != cluster.rank:
                continue
            elif known:
                found = [_as_columns(known, fold) | {"row": fold.test}]
            else:
                found = [_row_by_row(new_model(), fold)]
            parts += [(name, number, part) for part in found]
    return gathered(parts, alarms, cluster)


def gathered(
    parts: list[tuple[str, int, Columns]], alarms: list[dict[str, Any]], cluster: Cluster
) -> HeldOut:
    """From every process's parts, each with its target's name and its fold's number."""
    all_parts, all_alarms = map(chain.from_iterable, zip(*cluster.gather((parts, alarms))))
    by_target: dict[str, list[Columns]] = {}
    for name, number, columns in all_parts:
        columns["split"] = np.broadcast_to(np.int32(number), len(columns["row"]))
        by_target.setdefault(name, []).append(columns)
    return {name: _as_table(found) for name, found in by_target.items()}, pd.DataFrame(list(all_alarms))
