"""Who may write into a run's folder: a new run, the same run resumed, or one that was asked to replace it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from doa_torch.errors import InputError, notify
from doa_torch.io.output_gate import TABLE, require_outputs
from doa_torch.monitor.model_file import MODEL_FILE
from doa_torch.runs.provenance import (
    PROVENANCE_FILE,
    REFUSAL_FILE,
    Invocation,
    chosen_by,
    read_provenance,
    write_provenance,
)
from doa_torch.storage import cannot_write, flattened

CHECKPOINTS = "checkpoints"
SCRATCH_CACHE = ".cache"
FOLD_MODELS = "folds"
# These decide how a run is carried out, and not what it finds.
OPERATING_KEYS = (
    *("cache", "logger", "memory_mb", "workers", "overwrite", "trust"),
    *("checkpoint_every_s", "collective_timeout_min"),
)
# A study's own tables begin with its name.
_TABLES = (
    "reliability",
    "left_out",
    "validation_curves",
    "patient_scores",
    "pe_around_markers",
    "marker_doubt",
)
_MAX_NAMED = 5
_OUTPUTS = ("metrics.csv", "predictions.csv", "report.html", MODEL_FILE)
# The data is compared by its content, so it may move.
_FREE_KEYS = (
    *OPERATING_KEYS,
    "trainer.accelerator",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.strategy",
)


def _is_free(key: str) -> bool:
    in_data = key.startswith("data.") and key.endswith((".root", ".path", ".labels"))
    return in_data or any(f"{key}.".startswith(f"{free}.") for free in _FREE_KEYS)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases the lock of a killed run."""
    lock = FileLock(folder / ".lock", timeout=3)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or choose another hydra.run.dir."
        ) from error
    except OSError as error:
        raise cannot_write(folder, error) from error
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / ".lock").unlink()
        lock.release()


def _listed(differences: list[str]) -> str:
    if len(differences) > _MAX_NAMED:
        differences = [*differences[:_MAX_NAMED], "and more"]
    return "; ".join(differences)


def _deciding_keys(config: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in flattened(config) if not _is_free(key)}


def _config_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    before = _deciding_keys(old)
    after = _deciding_keys(new)
    return [
        f"{key} was {before.get(key, 'not set')}, and is now {after.get(key, 'not set')}"
        for key in {**before, **after}
        if before.get(key) != after.get(key)
    ]


def _input_differences(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    for name in {**old, **new}:
        if name not in old:
            yield f"the recording {name} is new"
        elif name not in new:
            yield f"the recording {name} is gone"
        elif any(old[name].get(key) != new[name].get(key) for key in ("subject", "sha256", "fingerprint")):
            yield f"the recording {name} has changed"


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    old_code = old.get("code", {})
    code = [
        f"the code of {name} has changed"
        for name, digest in new["code"].items()
        if old_code.get(name, digest) != digest
    ]
    return [
        *_config_differences(old["config"], new["config"]),
        *code,
        *_input_differences(old["inputs"], new["inputs"]),
    ]


def stored_config(folder: Path, invocation: Invocation, config: dict[str, Any]) -> dict[str, Any] | None:
    """If the same command began this run under an earlier release, the config with that one's defaults."""

    def choices(overrides: list[str]) -> dict[str, str]:
        return {key: value for key, value in chosen_by(overrides).items() if not _is_free(key)}

    if config.get("overwrite"):
        return None
    old = None
    with suppress(InputError):  # `claim` reports it
        old = read_provenance(folder)
    if not (old and "inputs" in old and old.get("keeps_defaults")):
        return None
    if choices(old["overrides"]) != choices(invocation["overrides"]):
        return None
    stored = old["config"] | {key: config[key] for key in OPERATING_KEYS if key in config}
    for section in ("data", "trainer"):
        free = {key: value for key, value in config[section].items() if _is_free(f"{section}.{key}")}
        stored[section] = stored[section] | free
    return stored


def kept_defaults(stored: dict[str, Any], today: dict[str, Any]) -> list[str]:
    """A warning, if the `stored_config` differs from what the same command means today."""
    if not (differences := _config_differences(stored, today)):
        return []
    return [
        f"This run keeps the defaults of the release that began it: {_listed(differences)}. "
        "overwrite=true starts it again with today's."
    ]


def _clear(folder: Path) -> None:
    written = []
    with suppress(InputError):
        written = (read_provenance(folder) or {}).get("files", [])
    for path in (folder / name for name in (PROVENANCE_FILE, *_OUTPUTS, *written)):
        if path.resolve().is_relative_to(folder.resolve()):
            path.unlink(missing_ok=True)
    shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)


def _require_no_run(folder: Path, remedy: str, study: str = "") -> None:
    """For a folder that holds no record of a run. It may be the user's own."""
    if present := [name for name in _OUTPUTS if (folder / name).exists()]:
        raise InputError(f"{folder} already holds {present[0]}. {remedy}")
    tables = [folder / f"{name}.csv" for name in _TABLES]
    if study:
        tables += folder.glob(f"{study}*.csv")
    require_outputs("The run's table", tables, (), TABLE)


def require_vacant(folder: Path, overwrite: bool) -> None:
    """For results from a script."""
    remedy = "Name another folder, or give overwrite=True."
    if overwrite:
        _clear(folder)
    if (folder / PROVENANCE_FILE).exists():
        raise InputError(f"{folder} already holds a run. {remedy}")
    _require_no_run(folder, remedy)


def claim(folder: Path, provenance: dict[str, Any], overwrite: bool, trains: bool) -> dict[str, Any] | None:
    """Mark the folder as running this run. If that run has finished already, return its record instead."""
    (folder / REFUSAL_FILE).unlink(missing_ok=True)
    if overwrite:
        _clear(folder)
    old = read_provenance(folder)
    remedy = "Choose another hydra.run.dir, or set overwrite=true."
    if old is None:
        study = (provenance["config"].get("study") or {}).get("_target_", "")
        _require_no_run(folder, remedy, study.rpartition(".")[2])
    elif "inputs" in old:
        finished = old["status"] == "finished"
        has_outputs = all((folder / name).exists() for name in _OUTPUTS if trains or name != MODEL_FILE)
        holds_work = old["status"] != "failed" or any((folder / CHECKPOINTS).glob("*.safetensors"))
        differences = _differences(old, provenance)
        if differences and holds_work:
            state = "a finished" if finished else "an unfinished"
            raise InputError(f"{folder} holds {state} run that differs: {_listed(differences)}. {remedy}")
        if not differences and finished and has_outputs:
            notify(
                f"{folder} holds this very run, finished, so it is not repeated. overwrite=true repeats it."
            )
            return old
        if not differences:
            notify(f"Resuming the run in {folder}.")
            provenance["keeps_defaults"] = old.get("keeps_defaults", False)
    for leftover in folder.rglob(".*.partial"):
        leftover.unlink()
    write_provenance(folder, provenance)
    return None
