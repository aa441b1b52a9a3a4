"""A run's record of itself. It is written first and marked finished last, so it also decides about resuming."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from doa_torch.errors import InputError
from doa_torch.runs.migration import migrated
from doa_torch.storage import FORMAT_VERSIONS, require_version, write_text
from doa_torch.version import __version__

if TYPE_CHECKING:
    from doa_torch.datamodules.cohort import Cohort

PROVENANCE_FILE = "provenance.json"
REFUSAL_FILE = ".refused.json"
NO_ESTIMATORS_MODEL = "A scikit-learn estimator gives scores and no model file, as nothing is ever pickled."
_PACKAGES = (
    "torch",
    "lightning",
    "torchmetrics",
    "hydra-core",
    "mne",
    "numpy",
    "scipy",
    "pandas",
    "scikit-learn",
)

Invocation = dict[str, Any]  # how a job was asked for: a `command` that repeats it, and its `overrides`


def chosen_by(overrides: list[str]) -> dict[str, str]:
    """The value of each key that is overridden."""
    pairs = (word.partition("=") for word in overrides if "=" in word)
    return {key.lstrip("+~"): value for key, _, value in pairs}


def described_inputs(cohort: "Cohort") -> dict[str, Any]:
    return {
        case.name: {
            "subject": case.subject,
            "sha256": survey.checksums,
            "fingerprint": survey.key,
            "digests": survey.digests,
        }
        for case, survey in zip(cohort.cases, cohort.surveys)
    }


def new_provenance(config: dict[str, Any], invocation: Invocation, status: str) -> dict[str, Any]:
    versions = {"doa_torch": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _PACKAGES
    }
    return {
        "format_version": FORMAT_VERSIONS["run"],
        "status": status,
        "command": "",
        "overrides": [],
        **invocation,
        "seed": config.get("seed"),
        "config": config,
        "versions": versions,
    }


def write_provenance(folder: Path, provenance: dict[str, Any], name: str = PROVENANCE_FILE) -> None:
    write_text(folder / name, json.dumps(provenance, indent=1, ensure_ascii=False) + "\n")


def read_provenance(folder: Path, name: str = PROVENANCE_FILE) -> dict[str, Any] | None:
    path = folder / name
    if not path.is_file():
        return None
    try:
        provenance = json.loads(path.read_text("utf-8"))
        found = provenance["format_version"]
        if "doa_torch" not in provenance["versions"]:
            raise KeyError("doa_torch")
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or doa-torch did not write it. Move it, or choose another folder."
        ) from error
    require_version(path, "run", found)
    if found < FORMAT_VERSIONS["run"]:
        return migrated(provenance, found)
    return provenance


def rests_on_bis(provenance: dict[str, Any]) -> bool:
    return not provenance.get("simulated") and any(
        "BIS" in sources for sources in provenance.get("labels", {}).values()
    )


def is_of_estimator(config: dict[str, Any]) -> bool:
    """For the config of a command, or the settings of a script."""
    return bool(config.get("estimator") or config.get("model", {}).get("estimator"))


def is_foreign(config: dict[str, Any]) -> bool:
    """Whether other software made the predictions."""
    return "made_by" in config
