"""`scripts/check_device.py`, on the CPU."""

import os
import runpy
import subprocess
import sys

import pytest

from doa_torch.functional import dispatch
from doa_torch.kernels.cpu import members
from tests.support import ROOT

pytestmark = pytest.mark.slow

SCRIPT = ROOT / "scripts/check_device.py"


@pytest.fixture
def check(monkeypatch, capsys):
    """Runs it in this process, and gives its status and its last line."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    main = runpy.run_path(str(SCRIPT))["main"]
    return lambda line: (main(line.split()), capsys.readouterr().out.strip().rpartition("\n")[2])


def spoil(monkeypatch, name, fault):
    find_kernel = dispatch.find_kernel

    def spoilt(backend, family, wanted):
        kernel = find_kernel(backend, family, wanted)
        return (lambda *arguments: fault(kernel(*arguments), *arguments)) if wanted == name else kernel

    monkeypatch.setattr(dispatch, "find_kernel", spoilt)


def test_every_check_passes(check):
    status, verdict = check("cpu")
    assert status == 0 and verdict.startswith("All checks passed"), verdict


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("soft_s_matrix_backward", lambda found, *_: found * 1.01),
        ("pattern_counts", lambda found, x, *_: found + (x.shape[-1] > 1000)),
        ("hold_last", lambda *_: 1 / 0),
    ],
    ids=["a_gradient_is_off", "long_windows_are_wrong", "a_step_raises"],
)
def test_a_broken_kernel_fails_and_is_named(check, monkeypatch, name, fault):
    spoil(monkeypatch, name, fault)
    status, verdict = check(f"cpu --only {name} tespar_s_matrix")
    assert status == 1 and verdict.startswith(f"FAILED: {name}, in ")


def test_a_wrong_gradient_of_members_fails(check, monkeypatch):
    kernel = members._with_gradients
    monkeypatch.setattr(members, "_with_gradients", lambda *given: [*kernel(*given)[:-1], 0 * given[1][-1]])
    assert check("cpu --only svm_losses")[0] == 1


def test_a_model_that_differs_fails(check, monkeypatch):
    spoil(monkeypatch, "permutation_entropy", lambda found, *_: found.flip(-1).flip(-2))
    assert check("cpu --only svm")[0] == 1


def test_a_fallback_fails(check, monkeypatch):
    monkeypatch.setattr(dispatch, "_gpu_verdicts", {("pattern_counts",): False})
    assert check("cpu --only pattern_counts")[0] == 1


def test_kernels_that_are_switched_off_fail(check, monkeypatch):
    monkeypatch.setenv("DOA_TORCH_KERNELS", "0")
    assert check("cpu --only pattern_counts")[0] == 1


def test_a_kernel_without_a_case_fails(check, monkeypatch):
    monkeypatch.setitem(dispatch.FAMILIES, "new_step", "signals")
    assert check("cpu --only new_step")[0] == 1


def test_a_missing_device_gets_one_line(tmp_path):
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, SCRIPT, "cuda"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and line.startswith("error: ") and "no device 'cuda'" in line
