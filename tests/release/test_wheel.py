import os
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT, TINY


@pytest.mark.slow
def test_a_wheel_from_the_source_distribution_runs_on_its_own(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    assert (site / "doa_torch/py.typed").exists()
    (own := tmp_path / "mes données/conf/experiment").mkdir(parents=True)
    (own / "mine.yaml").write_text("# @package _global_\ndefaults: [nicolaou2011]\nwindows: {smoothing: 3}\n")
    code = f"""
import doa_torch
assert doa_torch.__file__.startswith({str(site)!r}) and doa_torch.load_model().task == "index"
doa_torch.train("run", "experiment=mine", *{TINY}, config_dir="conf")
"""
    subprocess.run(
        [sys.executable, "-c", code],
        cwd=own.parents[1],
        env=os.environ | {"PYTHONPATH": str(site), "DOA_TORCH_KERNELS": "0"},  # they would be compiled again
        check=True,
    )
    assert '"smoothing": 3' in (own.parents[1] / "run/provenance.json").read_text()
