"""Run a job in this process, or in processes of its own if it spans devices.

Lightning starts a device's process by repeating the command line, which under `-m` would repeat the whole sweep.
A worker's command line holds one job only.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from doa_torch.errors import InputError
from doa_torch.runs.provenance import read_provenance


def is_first_process() -> bool:
    return all(
        os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


def _needs_workers(trainer: dict[str, Any]) -> bool:
    launched = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1  # by torchrun or srun
    return not launched and (trainer.get("strategy") == "ddp" or trainer.get("devices", 1) != 1)


def launch(config: dict[str, Any], folder: Path, command: str) -> dict[str, Any] | None:
    """The run's provenance, in its first process."""
    if not isinstance(config["trainer"], dict) or not _needs_workers(config["trainer"]):
        from doa_torch.cli.worker import carry_out  # loads Lightning

        return carry_out(config, folder, command)
    with tempfile.TemporaryDirectory() as scratch:
        order = Path(scratch) / "job.json"
        order.write_text(json.dumps([config, str(folder), command]), "utf-8")
        code = subprocess.run(
            [sys.executable, "-m", "doa_torch.cli.worker", str(order)], check=False
        ).returncode
        for message in Path(scratch).glob("*.error"):
            raise InputError(message.read_text("utf-8"))
    if code:
        raise InputError(
            f"A worker process died (exit status {code}), perhaps for lack of memory. "
            f"Run the same command with hydra.run.dir={folder} to resume."
        )
    return read_provenance(folder) if is_first_process() else None
