import json

import pandas as pd
import pytest

from tests.support import SCORES_ONLY, TINY, command

pytestmark = pytest.mark.slow

JOB = [*TINY, *SCORES_ONLY]


def jobs(folder):
    return pd.read_csv(folder / "summary.csv").drop_duplicates("job")


def test_a_failed_job_costs_no_other_and_finished_ones_are_skipped(cli, tmp_path):
    sweep = ["train -m filter=alpha,high,beta hydra.sweep.dir=sweep", *JOB]
    assert cli(*sweep).code == 1
    found = jobs(tmp_path / "sweep")
    assert found[["filter", "status"]].to_numpy().tolist() == [
        ["alpha", "finished"],
        ["high", "failed"],
        ["beta", "finished"],
    ]
    page = (tmp_path / "sweep/summary.html").read_text()
    assert "Nyquist" in page and "its own report" not in page
    written = (tmp_path / "sweep/2/metrics.csv").stat().st_mtime_ns
    assert (
        "not repeated" in cli(*sweep).err and (tmp_path / "sweep/2/metrics.csv").stat().st_mtime_ns == written
    )


def test_jobs_in_parallel(tmp_path):
    done = command(
        "train", "-m", "sweep=joblib", "filter=high,alpha", "hydra.sweep.dir=sweep", *JOB, cwd=tmp_path
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    assert jobs(tmp_path / "sweep").status.tolist() == ["failed", "finished"]


def test_a_machine_without_slurm_is_told_so(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    cli("train -m sweep=slurm seed=0,1", *TINY).fails_with("srun is not on the PATH")


def test_a_search_never_sees_the_test_patients(tmp_path):
    search = [
        "sweep=optuna",
        "hydra.sweeper.n_trials=2",
        "model.member.C=interval(0.1,10)",
        "hydra.sweep.dir=sweep",
    ]
    done = command("train", "-m", *search, *JOB, "data.n_subjects=4", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert set(jobs(tmp_path / "sweep").protocol) == {"cross_subject_validation"}
    assert pd.read_csv(tmp_path / "sweep/0/predictions.csv").subject.nunique() == 3
    best = max(
        json.loads(path.read_text())["validation_score"] for path in tmp_path.glob("sweep/*/provenance.json")
    )
    assert f"best_value: {best}" in (tmp_path / "sweep/optimization_results.yaml").read_text()
