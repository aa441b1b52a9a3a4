import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from doa_torch import functional as F
from doa_torch import load_model
from doa_torch.functional import dispatch
from doa_torch.functional.dispatch import DEFINITIONS
from scripts.device_check.cases import STEPS, assert_as_defined, assert_step_as_defined, long_lengths
from tests.kernels.cases import calls, signals
from tests.support import patient

pytestmark = pytest.mark.slow

each_op = pytest.mark.parametrize("name", DEFINITIONS)


def registered(name):
    return getattr(torch.ops.doa_torch, name).default


@each_op
@settings(max_examples=150)
@given(st.data())
def test_a_kernel_equals_its_definition(name, device, data):
    assert_as_defined(registered(name), name, *data.draw(calls(name, device=device)))


@each_op
@settings(max_examples=8)
@given(st.data())
def test_so_it_does_on_windows_longer_than_its_pieces(name, device, data):
    arguments = data.draw(calls(name, lengths=long_lengths(name), device=device))
    assert_as_defined(registered(name), name, *arguments)


@each_op
@settings(max_examples=2)
@given(st.data())
def test_opcheck(name, data):
    x, *arguments = data.draw(calls(name, lengths=(70,)))
    torch.library.opcheck(
        registered(name), (x.nan_to_num(0, 0, 0) if x.is_floating_point() else x, *arguments)
    )


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("pattern_counts", (8, 1)),
        ("pattern_counts", (3, -1)),
        ("permutation_entropy", (3, 1, 4, 1.0)),
        ("tolerant_permutation_entropy", (5, 0.5)),
        ("template_sample_entropy", (9, 0.2)),
        ("template_approximate_entropy", (2, -1.0)),
        ("tespar_s_matrix", (torch.zeros(0, 1).long(), 2)),
        ("tespar_a_matrix", (torch.zeros(4, 1).long(), 2, -1)),
        ("soft_shares", (torch.tensor(1.0), 3, 5)),
        ("soft_s_matrix", (torch.tensor(1.0), torch.zeros(0, 1).long(), 2)),
        ("soft_a_matrix", (torch.tensor(1.0), torch.zeros(4, 1).long(), 2, 0)),
        ("soft_shares_backward", (torch.zeros(2, 6), torch.tensor(1.0), 3, 5)),
        ("soft_shares_backward", (torch.zeros(2, 5), torch.tensor(1.0), 3, 1)),
    ],
)
def test_what_would_lead_a_kernel_out_of_bounds_is_refused(name, arguments):
    with pytest.raises(ValueError, match="samples"):
        registered(name)(torch.zeros(2, 10), *arguments)


@pytest.mark.parametrize("step", [1, 51, 200])
def test_many_overlapping_windows_in_threads(step):
    x = torch.randn(150_000 if step > 1 else 3000).mul(3).round()
    x[-2000] = torch.nan
    torch.set_num_threads(3)
    try:
        assert_as_defined(
            registered("permutation_entropy"), "permutation_entropy", F.windows(x, 512, step), 3, 2, 1, 1.0
        )
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", [4, 5, 6, 7])
@pytest.mark.parametrize(("n_times", "delay"), [(38, 1), (129, 1), (400, 1), (515, 3), (2**14, 70)])
def test_batches_of_long_patterns_equal_their_definition(n_times, delay, order, dtype):
    x = torch.randn(2**16 // n_times + 5, n_times, dtype=dtype).cumsum(-1).round()
    x[0] = 7
    x[2, 0] = torch.nan
    x[3, -1] = torch.inf
    assert_as_defined(registered("permutation_entropy"), "permutation_entropy", x, order, delay, 1, 1.0)


@given(signals(70), st.integers(1, 9))
def test_the_steps_around_the_ops_equal_their_definitions(x, n):
    x = x.double() if x.is_floating_point() else x.float()
    for name in STEPS if x.numel() else ():
        assert_step_as_defined(name, x, n)


@pytest.mark.parametrize("name", STEPS)
def test_a_steps_case_reaches_its_kernel(name):
    with mock.patch.object(dispatch, "find_kernel", wraps=dispatch.find_kernel) as find_kernel:
        STEPS[name](torch.randn(3, 200), 2)
    find_kernel.assert_any_call("cpu", dispatch.FAMILIES[name], name)


def test_the_switch_forces_the_definition_and_keeps_the_readings(monkeypatch):
    eeg = patient()[0].data[:, : 125 * 200]
    fast = load_model().predict(eeg, 125)
    monkeypatch.setenv("DOA_TORCH_KERNELS", "0")
    monkeypatch.setattr("doa_torch.functional.dispatch.find_kernel", None)
    plain = load_model().predict(eeg, 125)
    np.testing.assert_allclose(fast["index"], plain["index"], atol=0.01)
    assert fast.quality.equals(plain.quality)


def _entropies(x):
    return F.permutation_entropy(x, 5).numpy()


@pytest.mark.filterwarnings("ignore:This process.*multi-threaded")
def test_kernels_are_safe_in_threads_and_in_forked_workers():
    x = torch.randn(2000, 512)
    torch.set_num_threads(2)
    try:
        expected = _entropies(x)
        with ThreadPoolExecutor(4) as threads:
            assert all((found == expected).all() for found in threads.map(_entropies, [x] * 8))
        child = multiprocessing.get_context("fork").Process(
            target=lambda: sys.exit(int((_entropies(x) != expected).any()))
        )
        child.start(), child.join(60)
        assert child.exitcode == 0
    finally:
        torch.set_num_threads(1)


def test_kernels_work_with_no_folder_to_cache_them_in():
    code = """
import tempfile, torch
def refuse(*_, **__):
    raise PermissionError
tempfile.TemporaryFile = refuse  # how Numba tries a folder
from doa_torch import functional as F
print(F.trailing_mean(torch.tensor([2.0, 4]), 2).tolist())
"""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | {"CC": "none"}
    )
    assert done.stdout.strip() == "[2.0, 3.0]", done.stderr
