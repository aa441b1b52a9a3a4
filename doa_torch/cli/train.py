"""doa-torch train and evaluate: Hydra composes the configs, and launches their jobs."""

import os
import shlex
import shutil
import sys
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from doa_torch.cli.importing import lasting_imports
from doa_torch.cli.messages import plain_notices, say
from doa_torch.cli.overrides import explained, prepared, quoted
from doa_torch.config_folder import CONF
from doa_torch.errors import InputError
from doa_torch.runs.listings import Listings
from doa_torch.stopping import STOPPED, Stopped, stopping_on_sigterm

if TYPE_CHECKING:
    import pandas as pd

    from doa_torch.io.output_folder import OutputFolder
    from doa_torch.runs.provenance import Invocation

_CONFIG_ERRORS = (HydraException, OmegaConfBaseException, YAMLError)
_NO_SLURM = "Slurm's srun is not on the PATH. Start this on the cluster, or use sweep=joblib on one machine."


class _PastHydra(BaseException):
    """Carries a job's error past Hydra, which would add a line of its own to an `Exception`."""


class SweepFolder(Callback):
    """Takes a sweep's folder before Hydra writes there. Hydra's hook at the end is skipped if a job has failed."""

    stack: ClassVar[ExitStack] = ExitStack()
    held: ClassVar["OutputFolder | None"] = None
    overwrites: ClassVar[bool] = False

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with lasting_imports():
            from doa_torch.cli.launch import is_first_process
            from doa_torch.runs.sweep import prepare_sweep

        SweepFolder.overwrites = "overwrite=true" in map(str.lower, config.hydra.overrides.task)
        searches = "optuna" in config.hydra.sweeper._target_
        try:
            SweepFolder.held = prepare_sweep(
                Path(config.hydra.sweep.dir), searches, is_first_process(), self.stack
            )
        except InputError as error:
            raise _PastHydra(error) from error  # Hydra would only warn of it, and go on


@cache
def _listings() -> Listings:
    """Those of the sweep's jobs that run in this process."""
    return Listings()


def _plain(config: object) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return values


def _invocation(overrides: list[str], config_dirs: list[str]) -> "Invocation":
    verb = "evaluate" if "protocol=external" in overrides else "train"
    flags = [word for folder in config_dirs for word in ("--config-dir", folder)]
    return {"command": shlex.join(["doa-torch", verb, *flags, *overrides]), "overrides": overrides}


def _resume_line(key: str, folder: Path) -> str:
    return f"Stopped by SIGTERM. To resume, run the same command with {shlex.quote(f'{key}={folder}')}"


def _without_test_data(config: dict[str, Any], overrides: list[str]) -> tuple[dict[str, Any], list[str]]:
    """A search must not see test scores, so its jobs validate. Returns the config, and overrides that give it."""
    default = _plain(OmegaConf.load(CONF / "protocol" / "cross_subject.yaml"))["cross_subject"]
    protocol = config["protocol"].get("cross_subject") or default
    holdout = protocol["holdout"] or 0.25
    config = config | {"validate": True, "protocol": {"cross_subject": protocol | {"holdout": holdout}}}
    kept = [word for word in overrides if not word.startswith(("protocol=", "sweep="))]
    return config, [
        *kept,
        "validate=true",
        "protocol=cross_subject",
        f"protocol.cross_subject.holdout={holdout}",
    ]


def _job(config: DictConfig) -> float | None:
    values = _plain(config)
    with lasting_imports():
        from doa_torch.cli.launch import is_first_process, launch, needs_workers
        from doa_torch.cli.scores import print_scores
        from doa_torch.runs.folder import record_failure

        if not needs_workers(values.get("trainer")):
            import_module("doa_torch.cli.worker")  # with Lightning

    state = HydraConfig.get()
    folder = Path(state.runtime.output_dir)
    sweeping = state.mode == RunMode.MULTIRUN
    overrides = list(state.overrides.task)
    if sweeping and "optuna" in state.sweeper._target_ and not values["validate"]:
        values, overrides = _without_test_data(values, overrides)
    invocation = _invocation(
        overrides,
        [source.path for source in state.runtime.config_sources if source.provider == "command-line"],
    )
    if sweeping and is_first_process():
        say(f"Job {state.job.num}: {' '.join(overrides)}")
    try:
        with plain_notices():
            provenance = launch(values, folder, invocation, _listings() if sweeping else None)
    except Stopped:
        if is_first_process() and not sweeping:
            say(_resume_line("hydra.run.dir", folder))
        raise
    except Exception as error:
        message = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        with suppress(OSError, InputError):
            if sweeping and is_first_process():
                record_failure(folder, values, invocation, message)
            else:
                folder.rmdir()  # which Hydra made; it goes only if it is empty
        if sweeping:
            say(f"error: job {state.job.num} failed: {message}")
        elif isinstance(error, InputError):
            raise _PastHydra(error) from error
        raise
    if not provenance:
        return None
    if not sweeping:
        print_scores(folder, provenance)
    return provenance.get("validation_score")


def run(command: str, *words: str) -> int:
    SweepFolder.held = None
    with SweepFolder.stack:
        SweepFolder.stack.callback(_listings.cache_clear)
        return _run(command, *words)


def _run(command: str, *words: str) -> int:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors reach us, and are shortened here
    sys.argv = [
        f"doa-torch {command}",
        *sorted(prepared(command, words), key=lambda word: "=" in word and word[0] != "-"),
    ]
    failure: Exception | None = None
    try:
        with stopping_on_sigterm():
            hydra.main(str(CONF), "config", version_base="1.3")(_job)()
    except Stopped:
        if SweepFolder.held:
            say(_resume_line("hydra.sweep.dir", SweepFolder.held.path))
        return STOPPED
    except _PastHydra as carrier:
        failure = carrier.args[0]
    except _CONFIG_ERRORS as error:
        failure = explained(error)
    except OSError as error:
        failure = InputError(
            f"Cannot write {error.filename}: {error.strerror}. Free some space, or choose a folder you can write to."
        )
    except Exception as error:
        asks_for_slurm = any(word.endswith(("sweep=slurm", "=submitit_slurm")) for word in words)
        failure = error
        if asks_for_slurm and not shutil.which("srun"):
            failure = InputError(_NO_SLURM)
    if SweepFolder.held:
        from doa_torch.cli.scores import print_sweep

        if print_sweep(SweepFolder.held, SweepFolder.overwrites):
            return 1
    if failure:
        raise failure
    return 0


def train(
    run_dir: str | os.PathLike[str], *overrides: str, config_dir: str | os.PathLike[str] | None = None
) -> "pd.DataFrame":
    """Do what `doa-torch train` does.

    Args:
        run_dir: The run's folder. An unfinished run in it is resumed.
        overrides: As on the command line, such as "experiment=nicolaou2011".
        config_dir: A folder with configs of your own, as for `--config-dir`.

    Returns:
        The table in metrics.csv.
    """
    from doa_torch.cli.launch import launch
    from doa_torch.runs.stored_tables import read_metrics

    words = prepared("train", overrides)
    folders = [str(Path(config_dir).resolve())] if config_dir else []
    search = [f"hydra.searchpath=[{quoted('', f'file://{folder}')[1:]}]" for folder in folders]
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            config = _plain(hydra.compose("config", [*search, *words]))
    except _CONFIG_ERRORS as error:
        raise explained(error) from error
    folder = Path(run_dir).expanduser().resolve()
    launch(config, folder, _invocation(words, folders))
    return read_metrics(folder)
