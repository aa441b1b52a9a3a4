"""Real processes on the CPU."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from doa_torch import load_model, train
from tests.support import DOA_TORCH, LOOPBACK, QUICK, ROOT, SCORES_ONLY, TINY, command, overall, wait_for
from tests.tasks.test_long_eeg import JOINT, write_study

pytestmark = pytest.mark.slow

DDP = ["trainer=ddp", "trainer.accelerator=cpu", "trainer.devices=2"]
JOB = [
    "experiment=moca2009",
    *QUICK,
    "windows.length_s=10",
    "model.n_members=7",
    "model.keep=0.5",
    "report=false",
]


@pytest.fixture(autouse=True)
def _loopback(monkeypatch):
    for name, value in LOOPBACK.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    train(folder, *JOB, "refit=false")
    return folder


def assert_same(folder, other):
    pd.testing.assert_frame_equal(*(pd.read_csv(path / "predictions.csv") for path in (folder, other)))
    pd.testing.assert_series_equal(overall(folder), overall(other))


def test_a_sweep_under_ddp_runs_each_job_once_and_equals_one_process(tmp_path, alone):
    done = command(
        "train",
        "-m",
        "seed=0,1",
        *JOB,
        *DDP,
        "refit=false",
        "cache.enabled=false",
        "hydra.sweep.dir=sweep",
        cwd=tmp_path,
    )
    assert done.returncode == 0 and done.stderr.count("Job ") == 2 and done.stdout.count("Summary:") == 1, (
        done.stderr
    )
    assert [path.name for path in tmp_path.iterdir()] == ["sweep"]
    assert_same(tmp_path / "sweep/0", alone)


def test_two_torchrun_nodes(tmp_path, alone):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    job = [
        "-m",
        "doa_torch",
        "train",
        *JOB,
        *DDP,
        "trainer.devices=1",
        "trainer.num_nodes=2",
        "hydra.run.dir=run",
    ]
    nodes = [
        subprocess.Popen(
            [*torchrun, f"--node-rank={n}", *job], cwd=tmp_path, stdout=subprocess.PIPE, text=True
        )
        for n in range(2)
    ]
    try:
        assert ["Scores:" in node.communicate(timeout=200)[0] for node in nodes] == [True, False]
    finally:
        for node in nodes:
            node.terminate()
    assert_same(tmp_path / "run", alone)
    assert load_model(tmp_path / "run").task == "depth"


def test_a_users_network_under_ddp(tmp_path):
    job = [
        "--config-dir",
        "conf",
        "model=conv_net",
        "features=none",
        "filter=custom",
        *TINY,
        "data.n_subjects=2",
        "model.steps=20",
        *SCORES_ONLY,
    ]
    done = command("train", *job, *DDP, f"hydra.run.dir={tmp_path}", cwd=ROOT / "docs/examples")
    assert done.returncode == 0, done.stderr
    assert not pd.read_csv(tmp_path / "predictions.csv").duplicated(["subject", "time_s"]).any()


def test_a_dense_net_with_two_targets_and_a_covariate_under_ddp(tmp_path):
    write_study(tmp_path)
    done = command(
        "train",
        *JOINT.split(),
        *DDP,
        "hydra.run.dir=run",
        "val=0.5",
        "memory_mb=0",
        "report=false",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    rows = pd.read_csv(tmp_path / "run/predictions.csv")
    assert set(rows.task) == {"index", "state"} and not rows.duplicated(["task", "time_s"]).any()


@pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")
def test_a_dead_worker_is_an_error_and_no_hang(tmp_path):
    def child(pid):
        return int(wait_for(Path(f"/proc/{pid}/task/{pid}/children").read_text).split()[0])

    words = [
        *DOA_TORCH,
        "train",
        *JOB,
        *DDP,
        "model.steps=100000",
        "checkpoint_every_s=0.2",
        f"hydra.run.dir={tmp_path}",
    ]
    run = subprocess.Popen(words, stderr=subprocess.PIPE, text=True)
    try:
        wait_for(lambda: list(tmp_path.glob("checkpoints/*.safetensors")))
        os.kill(child(child(run.pid)), 9)
        errors = run.communicate(timeout=60)[1]
    finally:
        run.kill()
    assert run.returncode == 1 and "worker process died" in errors and "Traceback" not in errors
    assert not (tmp_path / "metrics.csv").exists()
