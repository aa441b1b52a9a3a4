"""The examples in the docstrings run, in a folder that holds made-up files under the names that they use."""

import doctest
import importlib
import shutil

import numpy as np
import pytest
import scipy.io

from scripts.benchmarks.made_up_vitaldb import write_case, write_clinical_table
from tests.datasets import test_dose_i, test_vitaldb
from tests.support import ROOT, edf_bytes, noise

pytestmark = pytest.mark.slow

MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("doa_torch/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    top = tmp_path_factory.mktemp("examples")
    for folder in ("study", "eegmat", "ntuh", "dose-i", "vitaldb", "bids/sub-01/eeg"):
        (top / folder).mkdir(parents=True)
    edf = edf_bytes([(b"Fp1", b"uV", 125, noise(2500), 200)])
    for name in ("study/p01.edf", "study/p02.edf", "eegmat/Subject00_1.edf"):
        (top / name).write_bytes(edf)
    for task in ("rest", "sed"):
        (top / f"bids/sub-01/eeg/sub-01_task-{task}_eeg.edf").write_bytes(edf)
    (top / "manifest.csv").write_text("path,subject,induction\nstudy/p01.edf,p01,0:12")
    scipy.io.savemat(top / "ntuh/case1.mat", {"EEG": noise(2500), "bis": np.full(4, 50.0)})
    test_dose_i.write(top / "dose-i", test_dose_i.record())
    write_clinical_table(top / "vitaldb", range(1, 6))
    write_case(top / "vitaldb", 5, test_vitaldb.operation(5, duration_s=20))
    return top


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_give_what_they_show(name, files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    report = []
    for docstring in doctest.DocTestFinder().find(importlib.import_module(name)):
        runner.run(docstring, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries, "every example of the module is skipped"
