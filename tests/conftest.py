import gc
import os
import re
import shlex
import shutil
import signal
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import hypothesis
import pytest
import torch

from doa_torch import train
from doa_torch.cli.main import main
from doa_torch.errors import notices_to
from doa_torch.functional import dispatch
from doa_torch.runs import outcomes
from doa_torch.training import fitting
from tests.support import QUICK, without_pages

collect_ignore = ["kernels/pretend.py"]  # importing it changes torch for good
hypothesis.settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the ops and layers are tested, such as cuda")


def pytest_configure(config):
    device = torch.device(config.getoption("--device"))
    if device.type == "cuda" and (reason := dispatch.why_no_kernels(device)):
        raise pytest.UsageError(f"{reason}, so the tests would check plain torch against itself.")
    # The suite runs a process on each core, and so do the commands that it starts.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    # Exports and compilers make millions of objects, and each full collection walks all that torch has loaded.
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["DOA_TORCH_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def _less_simulated_eeg():
    """Each index that a test trains would first measure 42 hours of it."""
    with mock.patch("doa_torch.index.copies._MADE_UP_HOURS", 0.2):
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _without_fallbacks():
    """A definition that takes over from a broken GPU kernel would pass every test."""
    yield
    names = dispatch.take_fallbacks()
    assert not names, f"GPU kernels gave way to plain torch: {', '.join(names)}"


@pytest.fixture(params=["kernel", "definition"])
def form(request, monkeypatch):
    monkeypatch.setenv("DOA_TORCH_KERNELS", str(int(request.param == "kernel")))


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("DOA_TORCH_TEST_DATA"):
        pytest.skip("DOA_TORCH_TEST_DATA does not name a folder of real recordings")
    return Path(os.environ["DOA_TORCH_TEST_DATA"])


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def fails_with(self, *words):
        errors = [line for line in self.err.splitlines() if not re.match("note:|.*: EEG 0 to ", line)]
        assert self.code and len(errors) == 1 and errors[0].startswith("error:"), self
        assert all(word in errors[0] for word in words), errors[0]


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", sys.argv)

    def run(line, *words):
        capsys.readouterr()
        return Outcome(main([*shlex.split(line), *map(str, words)]), *capsys.readouterr())

    yield run
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # the monitor sets its own


@pytest.fixture(scope="session")
def pe_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pe")
    train(folder, *QUICK, "data.channels=[Fp1,F4,O1]", "protocol.bootstrap.n_repeats=3")
    return folder


@pytest.fixture(scope="session")
def depth_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("depth")
    train(
        folder, "experiment=moca2009", *QUICK, "windows.length_s=10", "model.n_members=20", "model.keep=0.25"
    )
    return folder


@pytest.fixture(scope="module")
def browser():
    """Chromium, which reaches loopback alone."""
    if not shutil.which("chromium"):
        pytest.skip("no chromium on the PATH")
    from playwright.sync_api import sync_playwright  # a machine for the device tests may lack it

    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[only_loopback])


@pytest.fixture
def notices(tmp_path, monkeypatch):
    """Those that a test gives, which runs in an empty folder."""
    monkeypatch.chdir(tmp_path)
    said = []
    with notices_to(said.append):
        yield said


@pytest.fixture
def no_page():
    with without_pages():
        yield


@pytest.fixture
def fits(monkeypatch):
    """The ensemble of every fold that a run fits."""
    found = []
    fit_folds = outcomes.fit_folds

    def noting(*arguments):
        for ensembles, curves in fit_folds(*arguments):
            found.extend(ensembles)
            yield ensembles, curves

    monkeypatch.setattr(outcomes, "fit_folds", noting)
    monkeypatch.setattr(fitting, "fit_folds", noting)
    return found
