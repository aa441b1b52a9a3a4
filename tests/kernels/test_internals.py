"""What kernels need of Numba's and torch's private names: that they are there, and what happens without them."""

import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

from doa_torch import functional as F
from doa_torch.functional import dispatch, torch_internals
from doa_torch.kernels.cpu import jit, numba_internals

FORKING = """
import os, signal, sys, threading, time, torch
from doa_torch import functional as F

def is_busy():
    return {"importing": "numba" in sys.modules, "compiling": compiling.is_set()}[sys.argv[1]]

def mean():
    return F.trailing_mean(torch.tensor([2.0, 4]), 2).tolist()

compiling = threading.Event()
if sys.argv[1] == "compiling":
    from numba.core import event
    class Listener(event.Listener):
        def on_start(self, _):
            compiling.set()
        def on_end(self, _):
            pass
    event.register("numba:compile", Listener())
threading.Thread(target=mean).start()
while not is_busy():
    time.sleep(0.001)
if not os.fork():
    signal.alarm(60)
    os._exit(mean() != [2, 3])
sys.exit(os.wait()[1] != 0)
"""


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Gives the same function as a new process would meet it. Its cache lies under `tmp_path`."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    source = tmp_path / "total.py"
    source.write_text("def total(x):\n    return x.sum()\n")
    return lambda: jit.kernel(runpy.run_path(str(source), run_name=__name__)["total"])


def was_cached(kernel):
    assert kernel(np.arange(4.0)) == 6
    return bool(kernel.stats.cache_hits)


def test_a_kernel_is_compiled_once(new_kernel):
    assert [was_cached(new_kernel()), was_cached(new_kernel())] == [False, True]


@pytest.mark.parametrize(("ending", "start"), [("nbc", 0), ("nbc", 1024), ("nbi", 0)])
def test_a_zeroed_block_costs_one_compilation(new_kernel, tmp_path, ending, start):
    was_cached(new_kernel())
    (path,) = tmp_path.rglob(f"*.{ending}")
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(512))
    assert [was_cached(new_kernel()), was_cached(new_kernel())] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["importing", "compiling"])
def test_a_fork_beside_a_thread_that_loads_a_kernel_works(tmp_path, moment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", FORKING, moment], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr


def test_numba_still_has_its_private_names():
    assert numba_internals.compiler_lock() and numba_internals.without_reference_counts()


def test_kernels_work_without_numbas_private_names(new_kernel, monkeypatch):
    monkeypatch.setattr(numba_internals, "_internal", lambda module, name: None)
    assert [was_cached(new_kernel()), was_cached(new_kernel())] == [False, False]
    assert jit.helper(lambda x: x[1])(np.arange(4.0)) == 1


def test_torch_still_tells_what_is_at_work():
    assert dispatch.is_plain_cpu(torch.zeros(1)) and not torch_internals.is_in_forward_ad()
    with forward_ad.dual_level():
        assert torch_internals.is_in_forward_ad()
    assert torch.vmap(lambda x: x + torch_internals.is_transforming())(torch.zeros(1)) == 1
    with FlopCounterMode(display=False):
        assert torch_internals.count_dispatch_modes()


def test_plain_torch_runs_without_torchs_private_names(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch._C", object())
    for name, fallback in runpy.run_path(torch_internals.__file__).items():
        if name in ("is_transforming", "count_dispatch_modes"):
            monkeypatch.setattr(dispatch, name, fallback)
    monkeypatch.setattr(dispatch, "find_kernel", None)
    assert F.trailing_mean(torch.tensor([2.0, 4]), 2).tolist() == [2, 3]
