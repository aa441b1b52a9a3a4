"""Results that are tables alone: those of a run's folder, and those that are made from other results."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from doa_torch.errors import InputError
from doa_torch.evaluation.parts import Part
from doa_torch.models.model import Model, load_models
from doa_torch.models.model_file import MODEL_FILE
from doa_torch.pipeline.specs import Trusted, trusting
from doa_torch.report.files import REPORT_FILE
from doa_torch.report.run_page import write_tables_page
from doa_torch.report.section import Section
from doa_torch.runs.folder import FOLD_MODELS, fold_model_file
from doa_torch.runs.provenance import read_provenance
from doa_torch.runs.results import Results
from doa_torch.runs.stored_tables import (
    CALIBRATION_FILE,
    CHOICES_FILE,
    INNER_FILE,
    PREDICTIONS_FILE,
    read_metrics,
    read_predictions,
    read_table,
    stored_parts,
)
from doa_torch.storage import FORMAT_VERSIONS, write_csv

T = TypeVar("T")
Run = Results | str | os.PathLike[str]
_FURTHER_FILES = (CALIBRATION_FILE, INNER_FILE, CHOICES_FILE)


@dataclass(eq=False, repr=False)
class TableResults(Results):
    """Predictions and models are read whenever they are asked for, so many runs can be open at once.

    Attributes:
        read_models: It gives the models by the name of their file in a run's folder.
    """

    own_record: dict[str, Any] = field(default_factory=dict)
    own_metrics: pd.DataFrame = field(default_factory=pd.DataFrame)
    own_tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    read_predictions: Callable[[], pd.DataFrame] = pd.DataFrame
    read_models: Callable[[], dict[str, list[Model]]] = dict

    @property
    def record(self) -> dict[str, Any]:
        return self.own_record

    @property
    def parts(self) -> list[Part]:
        return stored_parts(self.record, self.metrics)

    @property
    def metrics(self) -> pd.DataFrame:
        return self.own_metrics.copy()

    @property
    def predictions(self) -> pd.DataFrame:
        return self.read_predictions()

    @property
    def further_tables(self) -> dict[str, pd.DataFrame]:
        return self.own_tables

    @property
    def model_files(self) -> dict[str, list[Model]]:
        return self.read_models()

    def write_tables(self, folder: Path, record: dict[str, Any], studies: Sequence[Section]) -> None:
        write_csv(folder / PREDICTIONS_FILE, self.predictions)
        write_tables_page(
            folder / REPORT_FILE, self.metrics, self.parts, self.own_tables.get(CHOICES_FILE), record
        )


def of_tables(
    record: dict[str, Any],
    parts: Sequence[Part],
    metrics: pd.DataFrame,
    further_tables: dict[str, pd.DataFrame],
    predictions: Callable[[], pd.DataFrame],
    models: Callable[[], dict[str, list[Model]]] = dict,
    folder: Path | None = None,
) -> TableResults:
    record = record | {"format_version": FORMAT_VERSIONS["run"], "parts": list(map(asdict, parts))}
    record["kinds"] = {part.task: part.kind for part in parts}
    return TableResults(
        [],
        record["config"],
        folder=folder,
        own_record=record,
        own_metrics=metrics,
        own_tables=further_tables,
        read_predictions=predictions,
        read_models=models,
    )


def _models_in(folder: Path, parts: Sequence[Part], trusted: Trusted) -> dict[str, list[Model]]:
    names = [MODEL_FILE]
    n_fold_models = len(list((folder / FOLD_MODELS).glob("*.safetensors")))
    names += [fold_model_file(*part.key, number) for part in parts for number in range(n_fold_models)]
    return {name: list(load_models(folder / name, trusted)) for name in names if (folder / name).is_file()}


def _if_unchanged(folder: Path, record: dict[str, Any], read: Callable[[], T]) -> Callable[[], T]:
    """So that one run's predictions never stand beside another's scores."""

    def checked() -> T:
        if read_provenance(folder) != record:
            raise InputError(
                f"The run in {folder} has been replaced or removed since it was loaded. Load it again."
            )
        return read()

    return checked


def loaded(folder: Path, trust: Sequence[Any]) -> TableResults:
    """See `Results.load`."""
    record = read_provenance(folder)
    if record is None and (folder / "multirun.yaml").exists():
        raise InputError(
            f"{folder} is a sweep. Name its jobs, as in sorted(Path({str(folder)!r}).glob('[0-9]*'))."
        )
    if record is None or record["status"] != "finished":
        raise InputError(f"{folder} holds no finished run. Name a folder that train, evaluate or save wrote.")
    metrics = read_metrics(folder)
    parts = stored_parts(record, metrics)
    further_tables = {
        name: read_table(folder / name, ["protocol", "task"])
        for name in _FURTHER_FILES
        if name in record.get("files", ()) and (folder / name).is_file()
    }
    folder = folder.resolve()
    predictions = _if_unchanged(folder, record, partial(read_predictions, folder, parts))
    models = _if_unchanged(folder, record, partial(_models_in, folder, parts, trusting(trust)))
    return of_tables(record, parts, metrics, further_tables, predictions, models, folder)


def joined(first: Results, second: Results) -> TableResults:
    """See `Results.__add__`."""
    record = first.record
    other = second.record
    record = record | {key: record.get(key, {}) | other.get(key, {}) for key in ("config", "labels")}
    for key in ("warnings", "notices"):
        record[key] = list(dict.fromkeys([*record.get(key, ()), *other.get(key, ())]))
    further_tables = dict(first.further_tables)
    for name, table in second.further_tables.items():
        further_tables[name] = pd.concat([further_tables.get(name), table], ignore_index=True)

    def models() -> dict[str, list[Model]]:
        files = first.model_files
        return files | {name: files.get(name, []) + found for name, found in second.model_files.items()}

    metrics = pd.concat([first.metrics, second.metrics], ignore_index=True).fillna({"group": ""})
    return of_tables(
        record,
        first.parts + second.parts,
        metrics,
        further_tables,
        lambda: pd.concat([first.predictions, second.predictions], ignore_index=True),
        models,
    )


def as_results(run: Run, name: str) -> Results:
    """`name` is what the user calls this argument."""
    if isinstance(run, Results):
        return run
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"{name} must be Results or a run's folder, got {type(run).__name__}.")
    return Results.load(run)
