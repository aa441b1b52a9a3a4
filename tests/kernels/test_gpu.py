"""Triton's kernels without a GPU: run by its interpreter, and compiled ahead of time."""

import os
import subprocess
import sys
from importlib.util import find_spec

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from doa_torch import Notice
from doa_torch.functional import dispatch
from tests.kernels.cases import assert_as_defined, calls
from tests.support import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("triton"), reason="Triton is not installed"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]


def _interpreted():
    """It must be chosen before Triton loads, so this runs in a process of its own."""
    for name in dispatch.DEFINITIONS:
        family = {"tespar": "tespar", "template": "regularity"}.get(name.split("_")[0], "ordinal")
        kernel = dispatch.find_kernel("gpu", family, name)
        # The interpreter is slow, and pairs of templates are many.
        options = {"lengths": (0, 1, 63, 64, 70)} if family == "regularity" else {}

        @settings(max_examples=24, deadline=None, derandomize=True, database=None)
        @given(st.just(kernel), st.just(name), calls(name, **options))
        def agrees(kernel, name, arguments):
            assert_as_defined(kernel, name, *arguments)

        agrees()
    x, definition = torch.randn(3, 50), dispatch.DEFINITIONS["pattern_counts"]
    assert torch.equal(dispatch.checked_on_gpu("ordinal", definition, x, 3, 1), definition(x, 3, 1))
    assert list(dispatch._gpu_verdicts.values()) == [True]


def test_the_interpreter_agrees_with_the_definitions():
    code = "from tests.kernels.test_gpu import _interpreted; _interpreted()"
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("target", [("cuda", 80, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)], ids=str)
def test_the_kernels_compile(target):
    # Older ones need ROCm's linker.
    triton = pytest.importorskip("triton", "3.5" if target[0] == "hip" else "3.2")
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from doa_torch.kernels.gpu import ordinal, regularity, tespar

    floats, doubles, whole = "*fp32", "*fp64", "*i32"
    lists = {"places": whole, "dips": whole, "totals": whole}
    spans = dict.fromkeys(["places", "starts", "stops", "short_counts", "long_counts"], whole)
    for kernel, pointers, constants in [
        (ordinal.fill_bins, {"x": floats, "bins": whole, "tolerance": floats}, (3, 2, 2, 64, 512)),
        (ordinal.fill_bins, {"x": floats, "bins": whole, "tolerance": floats}, (7, 1, 0, 0, 512)),
        (ordinal.fill_bins, {"x": doubles, "bins": doubles, "tolerance": doubles}, (3, 1, 1, 64, 512)),
        (ordinal.entropy_of_bins, {"bins": whole, "out": floats}, (2, 512)),
        (regularity.count_matches, spans, (2, regularity.TILE)),
        (tespar.list_crossings, {"x": floats, **lists}, (True, 512)),
        (tespar.count_epochs, {"alphabet": "*i64", "counts": whole, **lists}, (True, True, 512)),
    ]:
        fixed = dict(zip([name for name in kernel.arg_names if name.isupper()], constants, strict=True))
        signature = {
            name: "constexpr" if name in fixed else pointers.get(name, "i32") for name in kernel.arg_names
        }
        compiled = triton.compile(ASTSource(kernel, signature, fixed), GPUTarget(*target))
        assert compiled.asm["cubin" if target[0] == "cuda" else "hsaco"]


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
