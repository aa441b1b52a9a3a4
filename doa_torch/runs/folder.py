"""A run's folder: a new run, the same run resumed, or one that was asked to replace it.

A run that replaces another keeps its record and its checkpoints beside the old one, which goes only once the new one
is saved whole.
"""

import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from doa_torch.errors import InputError, notify
from doa_torch.io.file_list import PREFIX, matching
from doa_torch.io.output_folder import OutputFolder, locked_folder
from doa_torch.models.model_file import MODEL_FILE
from doa_torch.report.files import FIGURES, REPORT_FILE, figure_files
from doa_torch.runs.provenance import (
    PROVENANCE_FILE,
    REFUSAL_FILE,
    Invocation,
    is_of_estimator,
    new_provenance,
    read_provenance,
    write_provenance,
)
from doa_torch.runs.same_run import differences, listed
from doa_torch.runs.stored_tables import CALIBRATION_FILE, INNER_FILE, METRICS_FILE, PREDICTIONS_FILE
from doa_torch.storage import FORMAT_VERSIONS, write_text

CHECKPOINTS = "checkpoints"
FOLD_MODELS = "folds"
OF_EVERY_RUN = (PROVENANCE_FILE, METRICS_FILE, PREDICTIONS_FILE, REPORT_FILE)
_REPLACEMENT_FILE = f"{PREFIX}replacement.json"
_FIGURES = ("patients", "confusion", "roc", "agreement", "bland_altman", "reliability", "course_[123]")
_ELSEWHERE = "choose another hydra.run.dir"


def fold_model_file(task: str, protocol: str, number: int) -> str:
    name = "".join(letter if letter.isalnum() else "_" for letter in task)
    return f"{FOLD_MODELS}/{name}-{protocol}-{number}.safetensors"


def files_of_run(trains: bool, keeps_models: bool = False, has_inner: bool = False) -> list[str]:
    """The names and patterns that a run may write, without those of its study."""
    files = [*OF_EVERY_RUN, CALIBRATION_FILE, "left_out.csv", *figure_files(_FIGURES)]
    if trains:
        files += [MODEL_FILE, "validation_curves.csv", *figure_files(["training"])]
    if keeps_models:
        files.append(f"{FOLD_MODELS}/*-*-[0-9]*.safetensors")
    if has_inner:
        files.append(INNER_FILE)
    return files


def switched_off(name: str, config: dict[str, Any]) -> str | None:
    """The setting that leaves this file out, if one does. Earlier runs, and those of a script, have neither key."""
    if name == MODEL_FILE and is_of_estimator(config):
        return "model.estimator"
    if name == MODEL_FILE and not config.get("refit", True):
        return "refit=false"
    if (name == REPORT_FILE or name.startswith(f"{FIGURES}/")) and not config.get("report", True):
        return "report=false"
    return None


def _checkpoints_of(record: dict[str, Any]) -> str:
    """A run's checkpoints have its id in their names, so they can share a folder with any others."""
    return f"{CHECKPOINTS}/*{record['id']}*"


class RunFolder:
    """The folder of a job from the command line. `files` are the names and patterns that it will write."""

    def __init__(self, folder: OutputFolder, files: Sequence[str], overwrite: bool) -> None:
        self.output = folder
        self.files = files
        self.overwrite = overwrite
        self.record_file = PROVENANCE_FILE
        self.old = read_provenance(folder.path)
        # A finished run that is only asked for again writes nothing, so its tables may have been edited.
        if overwrite or not self.old or self.old["status"] != "finished":
            folder.require_free(files)

    def _holds_work(self) -> bool:
        if not self.old or "inputs" not in self.old:
            return False
        has_checkpoints = any(name.startswith(f"{CHECKPOINTS}/") for name in self.output.owned())
        return self.old["status"] != "failed" or has_checkpoints

    def _lacking(self) -> list[str]:
        needed = [name for name in (*OF_EVERY_RUN, MODEL_FILE) if name in self.files]
        return [name for name in needed if not (self.output.path / name).exists()]

    def _require_nothing_lost(self, config: dict[str, Any]) -> None:
        """A run that is repeated for a file that it lacks must not cost the user another."""
        for name in self.output.owned():
            if name in (REPORT_FILE, MODEL_FILE) and (setting := switched_off(name, config)):
                raise InputError(
                    f"{self.output.path} holds this run with its {name}, which repeating it with {setting} would "
                    "remove. Leave that out, or set overwrite=true."
                )

    def _earlier_attempt(self, provenance: dict[str, Any]) -> tuple[dict[str, Any] | None, str]:
        """The record of this very run if the folder has one, and the file that this run's record goes into."""
        replacement = read_provenance(self.output.path, _REPLACEMENT_FILE)
        for record, file in ((replacement, _REPLACEMENT_FILE), (self.old, PROVENANCE_FILE)):
            if not record or "inputs" not in record or differences(record, provenance):
                continue
            # A scheduler repeats a command as it was, and that must not throw its work away.
            is_repeated = (
                "id" in record and record["status"] == "running" and record["config"].get("overwrite")
            )
            if is_repeated or not self.overwrite:
                return record, file
        if not self._holds_work():
            return None, PROVENANCE_FILE
        assert self.old
        if not self.overwrite:
            state = "a finished" if self.old["status"] == "finished" else "an unfinished"
            raise InputError(
                f"{self.output.path} holds {state} run that differs: {listed(differences(self.old, provenance))}. "
                "Choose another hydra.run.dir, or set overwrite=true."
            )
        return None, _REPLACEMENT_FILE

    def begin(self, provenance: dict[str, Any]) -> dict[str, Any]:
        """Mark the folder as running this run, and return its record. That of a run that has finished says so."""
        self.output.remove(REFUSAL_FILE)
        attempt, self.record_file = self._earlier_attempt(provenance)
        is_finished = bool(attempt and attempt["status"] == "finished")
        lacking = self._lacking()
        if attempt and is_finished and not lacking:
            notify(
                f"{self.output.path} holds this very run, finished, so it is not repeated. overwrite=true repeats it."
            )
            return attempt
        if attempt and self.record_file == PROVENANCE_FILE and not self.overwrite:
            self._require_nothing_lost(provenance["config"])
        self.output.require_free(self.files)
        record = provenance | {"id": (attempt or {}).get("id", uuid.uuid4().hex[:12])}
        if is_finished:
            notify(f"{self.output.path} holds this run without {' and '.join(lacking)}, so it is repeated.")
        elif attempt:
            notify(f"Resuming the run in {self.output.path}.")
        if attempt:
            record["keeps_defaults"] = attempt.get("keeps_defaults", False)
        self.output.lend([_checkpoints_of(record)])
        self._note(record)
        if attempt and "id" not in attempt:
            self._take_earlier_checkpoints(record)
        return record

    def _take_earlier_checkpoints(self, record: dict[str, Any]) -> None:
        """Those of an earlier release have no id in their names."""
        for name in self.output.owned():
            if name.startswith(f"{CHECKPOINTS}/"):
                self.output.rename(name, f"{name.removesuffix('.safetensors')}.{record['id']}.safetensors")

    def _note(self, record: dict[str, Any]) -> None:
        with self.output.saving(whole=False) as staged:
            write_provenance(staged, record, self.record_file)

    def fail(self, record: dict[str, Any], message: str) -> None:
        """A replacement that has nothing to resume from leaves no trace."""
        has_checkpoints = matching(self.output.path, [_checkpoints_of(record)])
        with suppress(InputError):
            if not has_checkpoints:
                self.output.remove(_checkpoints_of(record))
            if has_checkpoints or self.record_file == PROVENANCE_FILE:
                self._note(record | {"status": "failed", "error": message})
            else:
                self.output.remove(_REPLACEMENT_FILE)


@contextmanager
def saving_run(folder: OutputFolder) -> Iterator[Path]:
    """Yield an empty folder, whose files replace whatever run was there, and its checkpoints."""
    with folder.saving() as staged:
        yield staged
    folder.remove(f"{CHECKPOINTS}/*")
    folder.seal()


@contextmanager
def run_folder(path: Path, files: Sequence[str], overwrite: bool) -> Iterator[RunFolder]:
    with locked_folder(path, "run", files, _ELSEWHERE) as folder:
        yield RunFolder(folder, files, overwrite)


def record_failure(path: Path, config: dict[str, Any], invocation: Invocation, message: str) -> None:
    """For a sweep's summary. The record of a run that got under way keeps what resuming needs.

    A finished run's stays as it is, and the refusal lies beside it until the same job is asked for again.
    """
    with locked_folder(path, "run", (), _ELSEWHERE) as folder, folder.saving(whole=False) as staged:
        record = read_provenance(path)
        if record is None or "inputs" not in record:
            record = new_provenance(config, invocation, "failed")
        if record["status"] == "finished":
            refusal = {"overrides": invocation["overrides"], "error": message}
            write_text(staged / REFUSAL_FILE, json.dumps(refusal))
        else:
            failed = {"format_version": FORMAT_VERSIONS["run"], "status": "failed", "error": message}
            write_provenance(staged, record | failed)
