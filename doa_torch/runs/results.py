"""What a cross-validation or an evaluation has found."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.errors import InputError
from doa_torch.evaluation.assessment import Assessment, added_metrics, metrics_of
from doa_torch.evaluation.headlines import SIMULATED_CAVEAT, few_patients_caveat, headline_table
from doa_torch.evaluation.parts import VALIDATION, Part, strictest_part
from doa_torch.evaluation.predictions import prediction_tables, write_predictions
from doa_torch.io.output_folder import locked_folder
from doa_torch.models.model import Model
from doa_torch.models.model_file import MODEL_FILE, require_rebuildable, save_models
from doa_torch.report.files import REPORT_FILE
from doa_torch.report.run_page import write_run_page, write_run_tables
from doa_torch.report.section import Section
from doa_torch.runs.folder import OF_EVERY_RUN, fold_model_file, saving_run, switched_off
from doa_torch.runs.provenance import (
    NO_ESTIMATORS_MODEL,
    described_inputs,
    is_of_estimator,
    new_provenance,
    write_provenance,
)
from doa_torch.runs.stored_tables import (
    CALIBRATION_FILE,
    CHOICES_FILE,
    INNER_FILE,
    METRICS_FILE,
    PREDICTIONS_FILE,
)
from doa_torch.storage import write_csv

_TABLE_RESULTS = "doa_torch.runs.table_results"  # it has a subclass, and so is imported late


@dataclass(eq=False, repr=False)
class Results:
    """Predictions and their scores, from `cross_validate`, `evaluate`, `score`, `select` or `Results.load`.

    `a + b` joins the results of other targets or protocols on the same recordings.

    Attributes:
        metrics: A DataFrame with the columns of metrics.csv. The overall scores have an empty `subject`.
        predictions: A DataFrame with the columns of predictions.csv.
        folds: Each fold's test subjects, as lists of names. If there are several targets or protocols, they are the
            first target's, under its protocol for unseen patients.
        choices: From `select`, a DataFrame with each fold's `split` and `choice`.
        model: With `refit`, the `Model` that was fitted on all subjects.
        models: With `keep_models`, each fold's `Model`, in the order of the column `split`.

    Example:
        >>> from doa_torch import datasets, evaluate, load_model
        >>> results = evaluate(load_model(), datasets.Simulated(2, duration_s=600, sfreq=125, channels=["Fp1"]))
        >>> results.metrics.query("subject == '' and metric == 'mae'").shape
        (1, 8)
    """

    assessments: list[Assessment]
    settings: dict[str, Any]  # what a saved folder records in place of a config
    refitted: dict[str, Model] = field(default_factory=dict)  # by target
    left_out: list[tuple[str, str, str]] = field(default_factory=list)  # who, from what, and why
    warnings: list[str] = field(default_factory=list)
    keeps_models: bool = False
    folder: Path | None = None  # that they were loaded from
    notices: list[str] = field(default_factory=list)

    @staticmethod
    def load(folder: str | os.PathLike[str], *, trust: Sequence[Any] = ()) -> "Results":
        """Open a finished run of any release. Its predictions and models are read when you ask for them.

        Args:
            folder: One that `doa-torch train`, `doa-torch evaluate` or `save` wrote.
            trust: The classes and functions of your own that its models hold.
        """
        return import_module(_TABLE_RESULTS).loaded(Path(folder).expanduser(), trust)

    @property
    def metrics(self) -> pd.DataFrame:
        return metrics_of(self.assessments)

    @property
    def predictions(self) -> pd.DataFrame:
        return pd.concat(prediction_tables(self.assessments), ignore_index=True).infer_objects()

    @property
    def folds(self) -> list[list[str]]:
        parts = self.parts
        part = strictest_part(part for part in parts if part.task == parts[0].task)
        if part.protocol.endswith(VALIDATION):
            raise InputError(
                "These are folds of the training patients, and as given folds they would train on the test patients. "
                "Take the folds of a run without validate."
            )
        return list(subjects_by_split(part.rows_of(self.predictions)).values())

    @property
    def choices(self) -> pd.DataFrame:
        if CHOICES_FILE not in self.further_tables:
            raise InputError("These results are of one run, so nothing was chosen. `select` gives choices.")
        return self.further_tables[CHOICES_FILE].copy()

    @property
    def model(self) -> Model:
        found = self._models_or_reason().get(MODEL_FILE, [])
        if len(found) != 1:
            raise InputError(f"These results hold {len(found)} models. One target with refit=True gives one.")
        return found[0]

    @property
    def models(self) -> list[Model]:
        found = [models[0] for name, models in self._models_or_reason().items() if name != MODEL_FILE]
        if not found and not self.keeps_models:
            raise InputError("The folds' models were not kept. Give cross_validate keep_models=True.")
        return found

    def _models_or_reason(self) -> dict[str, list[Model]]:
        files = self.model_files
        if not files and is_of_estimator(self.settings):
            raise InputError(NO_ESTIMATORS_MODEL)
        return files

    @property
    def parts(self) -> list[Part]:
        """@private"""
        return [assessment.part for assessment in self.assessments]

    @property
    def split_seed(self) -> int:
        """@private It decides the resamples of the patients too."""
        split_seed = self.settings.get("split_seed")
        return self.settings.get("seed", 0) if split_seed is None else split_seed

    @property
    def record(self) -> dict[str, Any]:
        """@private What provenance.json holds."""
        begun = new_provenance(self.settings, {}, "running")
        return self.completed(begun | {"inputs": described_inputs(self.assessments[0].cohort)})

    def completed(self, record: dict[str, Any]) -> dict[str, Any]:
        """@private The record with which a run began, and all that the results add to it."""
        cohort = self.assessments[0].cohort
        sources = {
            part.task: sorted(
                {part.target.source(part.cohort.surveys[case].labels) for case in pd.unique(part.rows.case)}
            )
            for part in self.assessments
        }
        notices = [*cohort.data.notices, *cohort.notices, *self.notices, few_patients_caveat(self.metrics)]
        return record | {
            "simulated": cohort.data.simulated,
            "kinds": {part.task: part.kind for part in self.parts},
            "parts": list(map(asdict, self.parts)),
            "labels": sources,
            "left_out": [(name, "this run", why) for name, why in cohort.left_out.items()] + self.left_out,
            "warnings": [*record.get("warnings", ()), *self.warnings],
            "notices": list(dict.fromkeys(filter(None, notices))),
        }

    @property
    def further_tables(self) -> dict[str, pd.DataFrame]:
        """@private Those that only some runs have, by the name of their file."""
        tables: dict[str, list[pd.DataFrame]] = {}
        for part in self.assessments:
            keys = {"protocol": part.protocol, "task": part.task, "simulated": part.cohort.data.simulated}
            if part.calibration is not None:
                tables.setdefault(CALIBRATION_FILE, []).append(part.calibration.assign(**keys))
            if part.inner_scores is not None:
                columns = ["protocol", "task", *part.inner_scores, "simulated"]
                tables.setdefault(INNER_FILE, []).append(part.inner_scores.assign(**keys)[columns])
        return {name: pd.concat(found, ignore_index=True) for name, found in tables.items()}

    @property
    def model_files(self) -> dict[str, list[Model]]:
        """@private The models, by the name of their file."""
        files = {MODEL_FILE: list(self.refitted.values())} if self.refitted else {}
        for part in self.assessments if self.keeps_models else ():
            for number, model in enumerate(part.models):
                files[fold_model_file(part.task, part.protocol, number)] = [model]
        return files

    def __repr__(self) -> str:
        record = self.record
        added = added_metrics(self.assessments) or self.settings.get("metrics") or ()
        lines = [headline_table(self.metrics, record["kinds"], added=added).to_string(index=False)]
        if caveat := few_patients_caveat(self.metrics):
            lines.append(caveat)
        if record.get("simulated"):
            lines.append(SIMULATED_CAVEAT)
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in record.get("warnings", ()))])

    def __add__(self, other: "Results") -> "Results":
        if not isinstance(other, Results):
            return NotImplemented
        if {part.key for part in self.parts} & {part.key for part in other.parts}:
            raise InputError("Both results have the same target and protocol. Use compare instead.")
        if _recording_keys(self) != _recording_keys(other):
            raise InputError("These results are of different recordings. Use compare instead.")
        if not (self.assessments and other.assessments):
            return import_module(_TABLE_RESULTS).joined(self, other)
        return Results(
            self.assessments + other.assessments,
            self.settings | other.settings,
            self.refitted | other.refitted,
            list(dict.fromkeys(self.left_out + other.left_out)),
            list(dict.fromkeys(self.warnings + other.warnings)),
            self.keeps_models or other.keeps_models,
            notices=self.notices + other.notices,
        )

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run's folder, with its tables, its report and any models. `Results.load` and `compare` accept it.

        Args:
            folder: It is made if need be.
            overwrite: Whether a run that it holds already is replaced. Files of your own never are.
        """
        is_follower = any(part.windows and part.windows.store.cluster.rank for part in self.assessments)
        if is_follower:  # every process of a cluster has the same results
            return
        one_of_each_kind = {model.task: model for models in self.model_files.values() for model in models}
        for model in one_of_each_kind.values():
            require_rebuildable(model, Model)
        path = Path(folder).expanduser()
        with locked_folder(path, "run", OF_EVERY_RUN, "name another folder") as output:
            output.require_free(OF_EVERY_RUN)
            if output.owned() and not overwrite:
                raise InputError(f"{path} already holds a run. Name another folder, or give overwrite=True.")
            with saving_run(output) as staged:
                self.write(staged, self.record, [])

    def write_tables(self, folder: Path, record: dict[str, Any], studies: Sequence[Section]) -> None:
        """@private The predictions, and the report with its own tables."""
        write_predictions(folder / PREDICTIONS_FILE, self.assessments)
        if switched_off(REPORT_FILE, record["config"]):
            write_run_tables(folder, self.assessments, studies, record)
        else:
            write_run_page(folder, self.assessments, studies, record)

    def write(self, folder: Path, record: dict[str, Any], studies: Sequence[Section]) -> dict[str, Any]:
        """@private Fill an empty folder. Returns the completed `record`, marked as finished."""
        for name, models in self.model_files.items():
            save_models(folder / name, models)
        self.write_tables(folder, record, studies)
        for name, table in (self.further_tables | {METRICS_FILE: self.metrics}).items():
            write_csv(folder / name, table.round(6))
        written = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
        record = record | {
            "status": "finished",
            "files": [name for name in written if name not in OF_EVERY_RUN],
        }
        write_provenance(folder, record)
        return record


def subjects_by_split(predictions: pd.DataFrame) -> dict[int, list[str]]:
    """Of one target under one protocol."""
    tested = predictions[["split", "subject"]].drop_duplicates()
    return {int(split): list(subjects) for split, subjects in tested.groupby("split").subject}


def _recording_keys(results: Results) -> list[str]:
    return [recording["fingerprint"] for recording in results.record["inputs"].values()]
