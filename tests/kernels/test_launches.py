"""Features on a pretend device, in a process of their own: few launches, and the values of the CPU."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from doa_torch import Recording, load_model
from doa_torch.datamodules.cache import Cache
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.store import Store
from doa_torch.datasets import InMemory
from doa_torch.index.copies import OtherTheatres
from tests.support import ROOT, patient

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        torch.__version__ < "2.10", reason="the pretend device needs a backend set up from Python"
    ),
]
MINUTES = 30
N_RECORDINGS = 8
UNUSED = "F3 F4 C3 C4 P3 P4 O1 O2".split()


def _table(folder, device, recordings, hours):
    store = Store(InMemory(recordings), Cache(folder), 0, "stop", Cluster(device, workers=1))
    return store.table(store.cohort([]), load_model().pipeline, OtherTheatres(), hours, range(0))


def _on_the_device(folder):
    from tests.kernels import pretend

    launches = []
    dispatch = pretend.Pretend.__torch_dispatch__.__func__

    def counting(cls, op, *arguments, **options):
        launches.append(not op.is_view)
        return dispatch(cls, op, *arguments, **options)

    pretend.Pretend.__torch_dispatch__ = classmethod(counting)
    eeg = patient(duration_s=60 * MINUTES)[0].data
    facts = {}
    for name, unused in (("alone", []), ("with_unused", UNUSED)):
        recordings = [
            Recording(eeg.roll(999 * n, -1).expand(1 + len(unused), -1), 125, ["Fp1", *unused])
            for n in range(N_RECORDINGS)
        ]
        launches.clear()
        pretend.uploads.clear()
        _table(Path(folder, name), pretend.DEVICE, recordings, 0)
        facts[name] = [sum(launches), sum(pretend.uploads)]

    uneven = [Recording(eeg[:, n : n + n_times], sfreq) for n, (n_times, sfreq) in enumerate(_UNEVEN)]
    for name, device in (("device", pretend.DEVICE), ("cpu", torch.device("cpu"))):
        facts[name] = list(map(str, _table(Path(folder, name), device, uneven, 1).paths))
    Path(folder, "facts.json").write_text(json.dumps(facts))


_UNEVEN = [(62_500, 125), (9_040, 125), (7_000, 124.28), (9_321, 124.28)]


@pytest.fixture(scope="module")
def facts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("launches")
    code = f"from tests.kernels.test_launches import _on_the_device; _on_the_device({str(folder)!r})"
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads((folder / "facts.json").read_text())


def test_the_indexs_features_take_at_most_five_launches_a_minute(facts):
    assert 0 < facts["alone"][0] <= 5 * MINUTES * N_RECORDINGS


def test_unused_channels_cost_no_launch_and_no_upload(facts):
    assert facts["with_unused"] == facts["alone"]


def test_recordings_and_copies_of_any_length_get_the_entries_of_the_cpu(facts):
    assert len(facts["cpu"]) > len(_UNEVEN)
    for paths in zip(facts["device"], facts["cpu"], strict=True):
        found, expected = map(safetensors.torch.load_file, paths)
        np.testing.assert_array_equal(found["quality"], expected["quality"])
        np.testing.assert_allclose(found["inputs"], expected["inputs"], atol=1e-3, rtol=1e-3)
