"""What a cross-validation or an evaluation has found."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.errors import InputError
from doa_torch.evaluation.assessment import Assessment, added_metrics, metrics_of
from doa_torch.evaluation.headlines import SIMULATED_CAVEAT, few_patients_caveat, headline_table
from doa_torch.evaluation.predictions import prediction_tables, write_predictions
from doa_torch.io.output_folder import locked_folder
from doa_torch.models.model import Model
from doa_torch.models.model_file import MODEL_FILE, require_rebuildable, save_models
from doa_torch.report.files import REPORT_FILE
from doa_torch.report.run_page import write_run_page, write_run_tables
from doa_torch.report.section import Section
from doa_torch.runs.folder import FOLD_MODELS, OF_EVERY_RUN, saving_run, switched_off
from doa_torch.runs.provenance import described_inputs, new_provenance, write_provenance
from doa_torch.storage import write_csv


def _recording_keys(assessments: list[Assessment]) -> list[str]:
    return [survey.key for survey in assessments[0].cohort.surveys]


@dataclass(eq=False, repr=False)
class Results:
    """Predictions and their scores, from `cross_validate`, `evaluate` or `score`.

    `a + b` joins the results of other targets or protocols on the same recordings.

    Attributes:
        metrics: A DataFrame with the columns of metrics.csv. The overall scores have an empty `subject`.
        predictions: A DataFrame with the columns of predictions.csv.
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

    @property
    def metrics(self) -> pd.DataFrame:
        return metrics_of(self.assessments)

    @property
    def predictions(self) -> pd.DataFrame:
        return pd.concat(prediction_tables(self.assessments), ignore_index=True).infer_objects()

    @property
    def model(self) -> Model:
        if len(self.refitted) != 1:
            raise InputError(
                f"These results hold {len(self.refitted)} models. One target with refit=True gives one."
            )
        return next(iter(self.refitted.values()))

    @property
    def models(self) -> list[Model]:
        if not self.keeps_models:
            raise InputError("The folds' models were not kept. Give cross_validate keep_models=True.")
        return [model for assessment in self.assessments for model in assessment.models]

    @property
    def _kinds(self) -> dict[str, str]:
        return {assessment.task: assessment.output.kind.value for assessment in self.assessments}

    def __repr__(self) -> str:
        table = headline_table(self.metrics, self._kinds, added=added_metrics(self.assessments))
        lines = [table.to_string(index=False)]
        if caveat := few_patients_caveat(self.metrics):
            lines.append(caveat)
        if self.assessments[0].cohort.data.simulated:
            lines.append(SIMULATED_CAVEAT)
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])

    def __add__(self, other: "Results") -> "Results":
        if not isinstance(other, Results):
            return NotImplemented
        assessments = self.assessments + other.assessments
        if len({(assessment.task, assessment.protocol) for assessment in assessments}) < len(assessments):
            raise InputError(
                "Both results have the same target and protocol. Save each, and use doa-torch compare."
            )
        if _recording_keys(self.assessments) != _recording_keys(other.assessments):
            raise InputError(
                "These results are of different recordings. Save each, and use doa-torch compare."
            )
        return Results(
            assessments,
            self.settings | other.settings,
            self.refitted | other.refitted,
            list(dict.fromkeys(self.left_out + other.left_out)),
            list(dict.fromkeys(self.warnings + other.warnings)),
            self.keeps_models or other.keeps_models,
        )

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run's folder, with its tables, its report and any models. `doa-torch compare` accepts it.

        Args:
            folder: It is made if need be.
            overwrite: Whether a run that it holds already is replaced. Files of your own never are.
        """
        is_follower = any(part.windows and part.windows.store.cluster.rank for part in self.assessments)
        if is_follower:  # every process of a cluster has the same results
            return
        for model in self._saved_models():
            require_rebuildable(model, Model)
        path = Path(folder).expanduser()
        provenance = new_provenance(self.settings, {}, "running")
        provenance["inputs"] = described_inputs(self.assessments[0].cohort)
        with locked_folder(path, "run", OF_EVERY_RUN, "name another folder") as output:
            output.require_free(OF_EVERY_RUN)
            if output.owned() and not overwrite:
                raise InputError(f"{path} already holds a run. Name another folder, or give overwrite=True.")
            with saving_run(output) as staged:
                self.write(staged, provenance, [])

    def _saved_models(self) -> list[Model]:
        """One of each kind."""
        kept = [part.models[0] for part in self.assessments if self.keeps_models and part.models]
        return [*self.refitted.values(), *kept]

    def _write_models(self, folder: Path) -> None:
        if self.refitted:
            save_models(folder / MODEL_FILE, list(self.refitted.values()))
        if not self.keeps_models:
            return
        for assessment in self.assessments:
            task = "".join(letter if letter.isalnum() else "_" for letter in assessment.task)
            for number, model in enumerate(assessment.models):
                save_models(
                    folder / FOLD_MODELS / f"{task}-{assessment.protocol}-{number}.safetensors", [model]
                )

    def write(self, folder: Path, provenance: dict[str, Any], studies: Sequence[Section]) -> dict[str, Any]:
        """@private Fill an empty folder. Returns the record, marked as finished."""
        cohort = self.assessments[0].cohort
        sources = {
            part.task: sorted(
                {part.target.source(part.cohort.surveys[case].labels) for case in pd.unique(part.rows.case)}
            )
            for part in self.assessments
        }
        provenance = provenance | {
            "simulated": cohort.data.simulated,
            "kinds": self._kinds,
            "labels": sources,
            "left_out": [(name, "this run", why) for name, why in cohort.left_out.items()] + self.left_out,
            "warnings": [*provenance.get("warnings", ()), *self.warnings],
        }
        self._write_models(folder)
        write_predictions(folder / "predictions.csv", self.assessments)
        if switched_off(REPORT_FILE, provenance["config"]):
            write_run_tables(folder, self.assessments, studies, provenance)
        else:
            write_run_page(folder, self.assessments, studies, provenance)
        curves = [
            part.calibration.assign(protocol=part.protocol, task=part.task, simulated=cohort.data.simulated)
            for part in self.assessments
            if part.calibration is not None
        ]
        if curves:
            write_csv(folder / "reliability.csv", pd.concat(curves).round(6))
        write_csv(folder / "metrics.csv", self.metrics.round(6))
        written = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())
        provenance |= {"status": "finished", "files": [name for name in written if name not in OF_EVERY_RUN]}
        write_provenance(folder, provenance)
        return provenance
