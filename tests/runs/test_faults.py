import os
import resource
import subprocess
from functools import partial

import pytest

from doa_torch import InputError, Notice, train
from doa_torch.datamodules.entries import EntryMaker
from doa_torch.storage import load_tensors
from tests.support import DOA_TORCH, TINY, command, wait_for

pytestmark = pytest.mark.slow

SLOW = [
    *TINY,
    "model=mlp_ensemble",
    "model.n_members=4",
    "model.keep=0.5",
    "model.steps=700",
    "checkpoint_every_s=0.05",
]


def test_a_killed_run_resumes_to_the_same_result(tmp_path, no_page):
    run = subprocess.Popen([*DOA_TORCH, "train", *SLOW, f"hydra.run.dir={tmp_path / 'killed'}"])
    try:
        (checkpoint,) = wait_for(lambda: list(tmp_path.glob("killed/checkpoints/*.safetensors")))
    finally:
        run.kill(), run.wait()
    assert 0 < dict(load_tensors(checkpoint, "checkpoint")[1]["items"])["global_step"] < 700
    for change, named in (
        ("model.lr=0.5", "model.lr was 0.03, and is now 0.5"),
        ("data.seed=1", "sim01 has changed"),
    ):
        with pytest.raises(InputError, match=named):
            train(tmp_path / "killed", *SLOW, change)
    with pytest.warns(Notice, match="Resuming"):
        train(tmp_path / "killed", *SLOW)
    train(tmp_path / "whole", *SLOW)
    for name in ("predictions.csv", "model.safetensors"):
        assert (tmp_path / "killed" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


def test_a_finished_run_is_replaced_only_on_request(tmp_path, no_page):
    first = train(tmp_path, *TINY)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="finished run that differs.*overwrite=true"):
        train(tmp_path, *TINY, "filter=beta")
    assert (
        not train(tmp_path, *TINY, "filter=beta", "overwrite=true").equals(first)
        and (tmp_path / "notes.txt").exists()
    )


def test_a_full_disk_leaves_nothing_that_looks_whole(tmp_path):
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (12_000, 12_000))
    done = command(
        "train",
        *TINY,
        f"hydra.run.dir={tmp_path}",
        preexec_fn=limit,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert done.returncode == 1 and "Cannot write" in done.stderr and "Traceback" not in done.stderr
    assert {path.name for path in tmp_path.iterdir()} <= {
        "provenance.json",
        ".doa_torch-run.json",
        "checkpoints",
    }


def test_a_folder_that_cannot_be_made(cli, tmp_path):
    (tmp_path / "file").touch()
    cli("train hydra.run.dir=file/run", *TINY).fails_with("Cannot write")
    cli("train cache.dir=file/cache", *TINY).fails_with("Cannot write", "cache.dir")


def test_the_cache_is_used_and_a_damaged_entry_rebuilt(tmp_path, monkeypatch, no_page):
    job = [*TINY, f"cache.dir={tmp_path / 'cache'}", "overwrite=true"]
    first = train(tmp_path / "run", *job)
    with monkeypatch.context() as patch:
        patch.setattr(EntryMaker, "compute", lambda *_: pytest.fail("the cache was not used"))
        assert train(tmp_path / "run", *job).equals(first)
    for path in tmp_path.glob("cache/*/*.safetensors"):
        path.write_bytes(path.read_bytes()[:-9] + b"123456789")
    with pytest.warns(Notice, match="damaged, and is rebuilt"):
        assert train(tmp_path / "run", *job).equals(first)
