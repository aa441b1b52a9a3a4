"""What a scheduler does to a run: signals, Slurm's variables, and a network that fails."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from doa_torch import InputError, Notice, train
from doa_torch.datamodules.cluster import Cluster, default_workers
from doa_torch.datamodules.cohort import survey_cohort
from doa_torch.runs.processes import checked
from doa_torch.training.checkpoints import Resume
from tests.support import DOA_TORCH, LOOPBACK, SCORES_ONLY, TINY, command, simulated, wait_for

pytestmark = pytest.mark.slow

DDP = ["trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2"]
JOB = [*TINY, *SCORES_ONLY]
MLPS = [*JOB, "model=mlp_ensemble", "model.n_members=2", "model.keep=1"]


@pytest.fixture(autouse=True)
def _loopback(monkeypatch):
    for name, value in LOOPBACK.items():
        monkeypatch.setenv(name, value)


def test_sigterm_brings_a_checkpoint_and_status_143_and_the_run_resumes(cli, tmp_path, monkeypatch):
    begin, first_steps = Resume.on_train_batch_start, []

    def signalled(checkpoint, *arguments):
        if checkpoint.progress.step == 15:
            os.kill(os.getpid(), signal.SIGTERM)
        begin(checkpoint, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Resume, "on_train_batch_start", signalled)
        stopped = cli("train -m seed=0,1 hydra.sweep.dir=sweep", *JOB)
    assert (
        stopped.code == 143 and "hydra.sweep.dir=sweep" in stopped.err and not (tmp_path / "sweep/1").exists()
    )
    monkeypatch.setattr(Resume, "on_fit_start", lambda self, *_: first_steps.append(self.progress.step))
    train("sweep/0", *JOB)
    train("whole", *JOB)
    assert first_steps[0] == 15
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{name}/predictions.csv") for name in ("sweep/0", "whole")))


def test_one_slurm_task_uses_all_devices_and_each_saves_on_sigterm(tmp_path):
    slurm = {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
    words = [
        *DOA_TORCH,
        "train",
        *MLPS,
        *DDP,
        "model.steps=10000000",
        "checkpoint_every_s=1",
        "hydra.run.dir=run",
    ]
    with subprocess.Popen(
        words, stderr=subprocess.PIPE, text=True, cwd=tmp_path, env=os.environ | slurm
    ) as run:
        try:
            wait_for(lambda: len(list(tmp_path.glob("run/checkpoints/*.safetensors"))) == 2)
            before = {
                path: path.stat().st_mtime_ns for path in tmp_path.glob("run/checkpoints/*.safetensors")
            }
        finally:
            run.terminate()
        errors = run.communicate(timeout=60)[1]
    assert run.returncode == 143 and "To resume" in errors and "Traceback" not in errors, errors
    assert all(path.stat().st_mtime_ns > written for path, written in before.items())


@pytest.mark.parametrize(
    ("slurm", "advice"),
    [
        ({"NTASKS": 8}, "--nodes=1 --ntasks-per-node=2"),
        ({"NTASKS": 8, "NNODES": 2, "NTASKS_PER_NODE": 4}, "trainer.devices=4 trainer.num_nodes=2"),
    ],
)
def test_a_mismatch_with_slurm_is_named_with_its_remedy(cli, monkeypatch, slurm, advice):
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    cli("train", *TINY, *DDP).fails_with("8 task", advice)


def test_an_error_of_the_process_group_is_given_as_it_is(tmp_path):
    done = command("train", *TINY, *DDP, cwd=tmp_path, env=os.environ | {"GLOO_SOCKET_IFNAME": "nosuch0"})
    assert done.returncode == 1 and "nosuch0" in done.stderr, done.stderr
    assert "memory" not in done.stderr and "Traceback" not in done.stderr


SLOW = """
import datetime, os, time
import torch
from doa_torch.errors import InputError
from doa_torch.runs.processes import launch_cluster, plain_group_errors
cluster = launch_cluster({"accelerator": "cpu", "devices": 2, "strategy": "ddp"}, None, 1)
cluster.lead(list)  # so that both have started, however slowly
torch.distributed.distributed_c10d._set_pg_timeout(datetime.timedelta(seconds=1))
assert cluster.share(lambda seconds: time.sleep(seconds) or seconds, [0, 3], "features") == [0, 3]
time.sleep(4 * cluster.rank)
try:
    with plain_group_errors():
        torch.distributed.barrier()
except InputError as error:
    print(error, flush=True)
os._exit(0)
"""


@pytest.mark.skipif(torch.__version__ < "2.10", reason="the test shortens the limit of a running group")
def test_waiting_for_features_does_not_trip_the_limit_on_collective_calls(tmp_path):
    (script := tmp_path / "slow.py").write_text(SLOW)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert "raise collective_timeout_min" in done.stdout, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="finds the job through /proc")
def test_under_submitit_a_job_is_requeued_and_resumes(tmp_path):
    def job():
        for path in Path("/proc").glob("[0-9]*/cmdline"):
            line = path.read_bytes() if path.exists() else b""
            if (
                b"submitit.core._submit" in line
                and bytes(tmp_path) in line
                and not line.startswith(b"/bin/sh")
            ):
                return int(path.parent.name)
        raise AssertionError("the job is not running")

    words = [
        "train",
        "-m",
        "hydra/launcher=submitit_local",
        f"hydra.sweep.dir={tmp_path}",
        *JOB,
        "model.steps=600",
    ]
    with subprocess.Popen(
        [*DOA_TORCH, *words, "checkpoint_every_s=0.2"], stderr=subprocess.PIPE, text=True
    ) as sweep:
        wait_for(lambda: list(tmp_path.glob("0/checkpoints/*.safetensors")))
        for number in (signal.SIGTERM, signal.SIGUSR2):  # as at a pre-emption
            os.kill(job(), number)
        errors = sweep.communicate(timeout=200)[1]
    assert sweep.returncode == 0 and (tmp_path / "0/metrics.csv").exists(), errors
    assert "Resuming" in "".join(path.read_text() for path in tmp_path.glob(".submitit/*/*.err"))


def test_under_torchrun_each_process_has_its_share_of_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(12), raising=False)
    monkeypatch.setenv("TORCHELASTIC_RUN_ID", "none")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert default_workers() == 3


def test_clipping_works_in_mixed_precision_and_leaves_members_independent(tmp_path, fits):
    clipped = [
        *MLPS,
        "+trainer.gradient_clip_val=0.01",
        "optimizer=sgd",
        "model.draw=all",
        "model.batch_size=4096",
    ]
    train(tmp_path / "mixed", *clipped, "trainer.precision=bf16-mixed")
    fits.clear()
    train(tmp_path / "stacked", *clipped)
    stacked = fits[0].model().state_dict()
    fits.clear()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("doa_torch.training.fitting._why_not_stacked", lambda *_: "a test")
        train(tmp_path / "one by one", *clipped)
    torch.testing.assert_close(stacked, fits[0].model().state_dict(), atol=1e-4, rtol=0)


def test_what_a_device_cannot_do_brings_a_notice(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    with pytest.warns(Notice, match="MPS"):
        assert checked({})["accelerator"] == "cpu"


def test_the_advice_under_gpus_per_task_works_when_it_is_followed(monkeypatch):
    for name, value in {"NTASKS": 8, "NNODES": 2, "NTASKS_PER_NODE": 4, "STEP_ID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(
        InputError, match="--gpus-per-node=4', and set trainer=ddp trainer.devices=4 trainer.num_nodes=2"
    ):
        checked({"devices": "auto", "strategy": "ddp"})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert checked({"devices": 4, "num_nodes": 2, "strategy": "ddp"})["plugins"]


@pytest.mark.parametrize("devices", [3, [0, 2]])
def test_more_gpus_than_there_are_is_refused(devices, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with pytest.raises(InputError, match="needs 3 GPUs, and this process sees 2"):
        checked({"devices": devices})


SILENT = """
import os, signal, subprocess, time
from doa_torch.runs import heartbeat
from doa_torch.runs.processes import launch_cluster
heartbeat.SILENCE_S, heartbeat.GRACE_S = 3, 0
cluster = launch_cluster({"accelerator": "cpu", "devices": 2, "strategy": "ddp"})
cluster.lead(list)
with heartbeat.watching_peers(cluster):
    if cluster.rank:
        subprocess.Popen(["sh", "-c", f"sleep 6; kill -9 {os.getpid()}"])
        os.kill(os.getpid(), signal.SIGSTOP)  # its sockets stay open, as when a node loses its power
    time.sleep(60)
"""


def test_a_process_that_falls_silent_ends_the_job(tmp_path):
    (script := tmp_path / "silent.py").write_text(SILENT)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "Process 0 has lost another" in done.stderr, done.stderr


FAILING = """
import time
from doa_torch.runs import heartbeat
from doa_torch.runs.processes import launch_cluster
heartbeat.GRACE_S = 0
cluster = launch_cluster({"accelerator": "cpu", "devices": 2, "strategy": "ddp"})
cluster.lead(list)
try:
    with heartbeat.watching_peers(cluster):
        if cluster.rank:
            raise ZeroDivisionError
        time.sleep(60)  # as in a call to NCCL
except ZeroDivisionError:
    time.sleep(3)
"""


def test_a_process_that_raises_ends_the_job(tmp_path):
    (script := tmp_path / "failing.py").write_text(FAILING)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "see its own error" in done.stderr, done.stderr


def test_processes_that_found_different_recordings_are_refused(monkeypatch):
    monkeypatch.setattr(Cluster, "gather", lambda self, names: [names, names[1:]])
    with pytest.raises(InputError, match="found different recordings.* have 2, 1"):
        survey_cohort(simulated(2), [], None, Cluster(), "stop")
