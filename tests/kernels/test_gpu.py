"""Triton's kernels without a GPU: run by its interpreter, and compiled ahead of time."""

import os
import re
import subprocess
import sys
from functools import partial
from importlib.util import find_spec

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from doa_torch import Notice
from doa_torch.functional import dispatch
from doa_torch.functional import members as fused
from scripts.device_check import members
from scripts.device_check.cases import LENGTHS, assert_as_defined, call, everyday, with_signal
from tests.kernels.cases import calls
from tests.support import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]


# For each family, the number of cases and their lengths. The interpreter is slow.
INTERPRETED = {
    "ordinal": (24, LENGTHS),
    "tespar": (24, LENGTHS),
    "regularity": (24, (0, 1, 63, 64, 70)),
    "soft_patterns": (8, (0, 1, 63, 64, 70)),
    "soft_tespar": (4, (5, 0, 1)),
}
FAULTY_INTERPRETERS = {
    "3.2.0": "ignores a store's mask when that is one false value",
    "3.9.0": "refuses a mask that joins a block with a single comparison",
}


def _interpreted():
    """It must be chosen before Triton loads, so this runs in a process of its own."""
    torch.manual_seed(0)
    for name, definition in dispatch.DEFINITIONS.items():
        family = dispatch.FAMILIES[name]
        kernel = dispatch.find_kernel("gpu", family, name)
        n_examples, lengths = INTERPRETED[family]

        @settings(max_examples=n_examples, deadline=None, derandomize=True, database=None)
        @given(st.just(kernel), st.just(name), calls(name, lengths=lengths))
        def agrees(kernel, name, arguments):
            assert_as_defined(kernel, name, *arguments)

        agrees()
        if family == "soft_tespar":  # two blocks of starts; then a lag, a NaN, and symbols that come again
            alphabet = torch.tensor([[0], [2], [2], [0], [1]])
            broken = torch.randn(2, 9)
            broken[1, 4] = torch.nan
            for x, lag in ((torch.randn(1, 135) + 1, 1), (broken, 3)):
                options = (torch.tensor(0.5), alphabet, 3, *[lag] * name.startswith("soft_a"))
                assert_as_defined(kernel, name, *with_signal(name, x, options))
        else:  # as on a GPU, with the check on first use
            assert_as_defined(
                partial(dispatch.checked_on_gpu, family, definition), name, *call(name, everyday)
            )
    for size in members.SIZES[:2]:
        members.assert_as_autograd(fused._on_gpu, "svm_losses", size, "cpu")
    assert set(dispatch._gpu_verdicts.values()) == {True}


def test_the_interpreter_agrees_with_the_definitions():
    if fault := FAULTY_INTERPRETERS.get(pytest.importorskip("triton").__version__):
        pytest.skip(f"This Triton's interpreter {fault}")
    code = "from tests.kernels.test_gpu import _interpreted; _interpreted()"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


def _specialisations():
    """Each kernel, the types of its pointers, and its constants."""
    from doa_torch.kernels.gpu import members, ordinal, regularity, soft_patterns, soft_tespar, tespar

    def typed(kind, names):
        return dict.fromkeys(names.split(), f"*{kind}")

    counted = typed("fp32", "x tolerance") | typed("i32", "bins listed_codes variances")
    weighted = typed("fp64", "x bins tolerance variances") | typed("i64", "listed_codes")
    lists = typed("i32", "places dips totals counts") | typed("fp32", "x") | typed("i64", "alphabet")
    spans = typed("i32", "places starts stops short_counts long_counts")
    floats = "x temperature sums gradient by_place signs endless found opening closing table decay"
    tables = typed("i32", "ranks") | typed("i64", "alphabet")
    single, double = (typed(kind, floats) | tables for kind in ("fp32", "fp64"))
    of_members = "x weight w b objectives losses d_w d_b errors"
    stacked = typed("fp32", of_members) | typed("i64", "target") | {"cost": "fp32"}
    return [
        (members.svm_step, stacked, (256, 1)),
        (ordinal.fill_bins, counted, (3, 2, 2, 64, 512)),
        (ordinal.fill_bins, counted, (7, 1, 0, 0, 512)),
        (ordinal.fill_bins, weighted, (3, 1, 1, 64, 512)),
        (ordinal.entropy_of_bins, typed("i32", "bins") | typed("fp32", "out"), (2, 512)),
        (regularity.count_matches, spans, (2, regularity.TILE)),
        (tespar.list_crossings, lists, (True, 512)),
        (tespar.count_epochs, lists, (True, True, 512)),
        (soft_patterns.sum_shares, double, (6, 3, soft_patterns.STARTS, 8)),
        (soft_patterns.differentiate_shares, single, (6, 3, soft_patterns.STARTS, 8)),
        (soft_tespar.sum_runs, single, (True, 32, soft_tespar.STARTS)),
        (soft_tespar.sum_runs, double, (False, 2, soft_tespar.STARTS)),
        (soft_tespar.weigh_runs, double, (True, soft_tespar.STARTS)),
        (soft_tespar.weigh_runs, single, (False, soft_tespar.STARTS)),
        (soft_tespar.decay_table, single, (soft_tespar.SYMBOLS,)),
    ]


@pytest.mark.parametrize("target", [("cuda", 80, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)], ids=str)
def test_the_kernels_compile(target):
    # Older ones need ROCm's linker.
    triton = pytest.importorskip("triton", "3.5" if target[0] == "hip" else "3.2")
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    for kernel, pointers, constants in _specialisations():
        fixed = dict(zip([name for name in kernel.arg_names if name.isupper()], constants, strict=True))
        signature = {
            name: "constexpr" if name in fixed else pointers.get(name, "i32") for name in kernel.arg_names
        }
        compiled = triton.compile(ASTSource(kernel, signature, fixed), GPUTarget(*target))
        assert compiled.asm["cubin" if target[0] == "cuda" else "hsaco"]
        for atomic in re.findall(r"tt\.atomic_rmw (\w+), (\w+)", compiled.asm["ttir"]):
            assert atomic == ("add", "relaxed"), "floats would add up in no fixed order, and a fence is slow"


def test_every_kernel_is_compiled():
    launched = set()
    for path in (ROOT / "doa_torch/kernels/gpu").glob("*.py"):
        launched.update(re.findall(r"(\w+)\[\(.*,\)\]\(", path.read_text()))
    assert launched == {kernel.__name__ for kernel, *_ in _specialisations()}


@pytest.mark.parametrize(
    "fault", [lambda x, *_: x.new_zeros(len(x), 6), lambda *_: 1 / 0], ids=["differs", "fails"]
)
def test_a_faulty_kernel_gives_way_to_the_definition_with_one_warning(fault, monkeypatch, recwarn):
    monkeypatch.setattr(dispatch, "find_kernel", lambda *_: fault)
    monkeypatch.setattr(dispatch, "_gpu_verdicts", {})
    x, definition = torch.randn(3, 50), dispatch.DEFINITIONS["pattern_counts"]
    for _ in range(2):
        assert torch.equal(dispatch.checked_on_gpu("ordinal", definition, x, 3, 1), definition(x, 3, 1))
    assert [warning.category for warning in recwarn] == [Notice]


def test_a_short_window_does_not_stand_for_a_long_one(monkeypatch):
    definition = dispatch.DEFINITIONS["pattern_counts"]

    def first_block_only(x, *options):
        return definition(x[..., :512], *options)

    monkeypatch.setattr(dispatch, "find_kernel", lambda *_: first_block_only)
    monkeypatch.setattr(dispatch, "_gpu_verdicts", {})
    for n_times, fallbacks in ((50, []), (600, ["pattern_counts"])):
        x = torch.randn(3, n_times)
        assert torch.equal(dispatch.checked_on_gpu("ordinal", definition, x, 3, 1), definition(x, 3, 1))
        assert dispatch.take_fallbacks() == fallbacks


@pytest.mark.parametrize("gain", [1, 1.05])
def test_a_backward_kernel_is_checked_and_replaced_inside_an_op_too(gain, monkeypatch):
    """A compiled graph calls its ops from below autograd, which the definition of a backward needs."""
    name = "soft_s_matrix_backward"
    kernel = dispatch.find_kernel("cpu", "soft_tespar", name)
    monkeypatch.setattr(dispatch, "find_kernel", lambda *_: lambda *arguments: gain * kernel(*arguments))
    monkeypatch.setattr(dispatch, "_gpu_verdicts", {})
    found = []

    class AsOnAGpu(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            found.append(dispatch.checked_on_gpu("soft_tespar", dispatch.DEFINITIONS[name], *args))
            return found[-1]

    arguments = call(name, everyday)
    with AsOnAGpu():
        torch.ops.doa_torch.soft_s_matrix_backward(*arguments)
    assert_as_defined(lambda *_: found[0], name, *arguments)
    assert dispatch.take_fallbacks() == ([] if gain == 1 else [name])


FALLING_BACK = """
import torch
from doa_torch.functional import dispatch

def test_it(monkeypatch):
    monkeypatch.setattr(dispatch, "find_kernel", None)
    dispatch.checked_on_gpu("ordinal", dispatch.DEFINITIONS["pattern_counts"], torch.zeros(9), 3, 1)
"""


def test_a_test_fails_if_a_kernel_fell_back(tmp_path):
    (tmp_path / "test_it.py").write_text(FALLING_BACK)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", f"--rootdir={tmp_path}", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and "gave way to plain torch: pattern_counts" in done.stdout, done.stdout
