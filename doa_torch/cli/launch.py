"""Run a job in this process, or in processes of its own if it spans devices.

Lightning starts a device's process by repeating the command line, which under `-m` would repeat the whole sweep.
A worker's command line holds one job only.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from doa_torch.errors import InputError
from doa_torch.runs.listings import Listings
from doa_torch.runs.provenance import Invocation, read_provenance
from doa_torch.runs.slurm import srun_tasks
from doa_torch.stopping import STOPPED, Stopped, stopping_on_sigterm

_LAST_WORDS_S = 10  # for a worker that is told to stop


def is_first_process() -> bool:
    return all(
        os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


def needs_workers(trainer: object) -> bool:
    if not isinstance(trainer, dict):  # the job says what is wrong with it
        return False
    launched = "LOCAL_RANK" in os.environ or srun_tasks() > 1  # by torchrun or srun
    return not launched and (trainer.get("strategy", "auto") != "auto" or trainer.get("devices", 1) != 1)


def _run_workers(order: Path) -> int:
    worker = subprocess.Popen([sys.executable, "-m", "doa_torch.cli.worker", str(order)])
    try:
        return worker.wait()
    finally:
        worker.terminate()
        with suppress(subprocess.TimeoutExpired):
            worker.wait(_LAST_WORDS_S)
        worker.kill()


@stopping_on_sigterm()
def launch(
    config: dict[str, Any], folder: Path, invocation: Invocation, listings: Listings | None = None
) -> dict[str, Any] | None:
    """The run's provenance, in its first process."""
    if not needs_workers(config["trainer"]):
        from doa_torch.cli.worker import carry_out  # loads Lightning

        return carry_out(config, folder, invocation, listings)
    with tempfile.TemporaryDirectory() as scratch:
        order = Path(scratch) / "job.json"
        order.write_text(json.dumps([config, str(folder), invocation]), "utf-8")
        code = _run_workers(order)
        # The messages are named by their time, and the first gives the cause.
        if messages := sorted(Path(scratch).glob("*.error")):
            raise InputError(messages[0].read_text("utf-8"))
        if code == STOPPED or any(Path(scratch).glob("*.stopped")):
            raise Stopped
    if code:
        raise InputError(
            f"A worker process died without a word (exit status {code}), as when the system kills one for lack of "
            f"memory. Run the same command with hydra.run.dir={folder} to resume."
        )
    if not is_first_process():
        return None
    return read_provenance(folder)
