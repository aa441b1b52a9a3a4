"""Signals and arguments on which every kernel must agree with its definition. The tests use them too.

A case is made by `choose`, which picks one of some options. The first option is always an everyday one.
"""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from doa_torch import functional as F
from doa_torch.functional.backward import BACKWARD
from doa_torch.functional.bursts import recently_over
from doa_torch.functional.dispatch import DEFINITIONS
from doa_torch.functional.lines import remove_lines
from doa_torch.functional.moments import spikiness
from doa_torch.functional.summaries import trailing_summaries
from doa_torch.functional.windowing import hold_last
from doa_torch.kernels.dtypes import result_dtype
from doa_torch.pipeline.quality import held_values

Choose = Callable[[Sequence[Any]], Any]
Settings = tuple[int, tuple[Any, ...]]  # the shortest window, and the op's arguments after the signal

LENGTHS = (130, 0, 1, 60, 63, 64, 65, 700)  # beyond the shortest window
DTYPES = (
    torch.float32,
    torch.float64,
    torch.float16,
    torch.bfloat16,
    torch.int64,
    torch.int16,
    torch.uint8,
    torch.bool,
)
VIEWS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "plain": lambda x, n: x[: 3 * n].view(3, n),
    "one": lambda x, n: x[1 : n + 1],
    "strided": lambda x, n: x[: 4 * n].view(2, 2 * n)[:, ::2],
    "transposed": lambda x, n: x[: 3 * n].view(n, 3).T,
    "overlapping": lambda x, n: x[: 4 * n].view(2, -1).unfold(-1, n, max(1, n // 3)),
    "expanded": lambda x, n: x[:n].expand(2, 2, n),
    "empty": lambda x, n: x[:0].view(0, n),
}


def everyday(options: Sequence[Any]) -> Any:
    return options[0]


def signal(choose: Choose, n_times: int, device: torch.device | str = "cpu") -> Tensor:
    """Windows with ties, in any type and layout, and with up to two odd values."""
    generator = torch.Generator().manual_seed(choose(range(100)))
    noise = torch.randn(4 * n_times + 8, generator=generator).unfold(0, choose([9, 1]), 1).sum(-1)
    x = (noise * choose([1, 30, 0])).round().to(choose(DTYPES))
    for _ in range(choose([0, 0, 1, 2])):
        place = choose([0, n_times - 1, n_times, n_times + 70]) % len(x)
        x[place] = choose([torch.nan, torch.inf, -torch.inf, -0.0]) if x.is_floating_point() else 0
    return VIEWS[choose(list(VIEWS))](x.to(device), n_times)


def _patterns(choose: Choose, orders: Sequence[int] = (3, 2, 4, 5, 6, 7)) -> Settings:
    order = choose(orders)
    delay = choose([1, 1, 2, 70])
    return (order - 1) * delay + 1, (order, delay)


def _scaled_patterns(choose: Choose) -> Settings:
    shortest, options = _patterns(choose)
    scale = choose([1, 1, 3])
    return shortest * scale, (*options, scale, 0.7)


def _triples(choose: Choose) -> Settings:
    delay = choose([1, 1, 2, 70])
    return 2 * delay + 1, (delay, choose([0.5, 1.0, 7.5]))


def _templates(choose: Choose) -> Settings:
    order = choose([2, 2, 1, 3, 32])
    return order + 2, (order, choose([0.21, 0.77, 3.1]))


def _symbols(choose: Choose, n_shapes: Sequence[int] = (1, 1, 3), lags: Sequence[int] = ()) -> Settings:
    """Alphabets repeat symbols in any order, and may hold some that are out of range."""
    shape = (choose(range(12, 0, -1)), choose(n_shapes))
    n_symbols = choose(range(6, 0, -1))
    alphabet = torch.randint(-2, 9, shape, generator=torch.Generator().manual_seed(n_symbols))
    lag = [choose(lags)] if lags else []
    return 3, (alphabet, n_symbols, *lag)


def _soft(choose: Choose, settings: Settings) -> Settings:
    shortest, options = settings
    return shortest, (torch.tensor(choose([2.0, 0.25, 64.0])), *options)


SETTINGS: dict[str, Callable[[Choose], Settings]] = {
    "pattern_counts": _patterns,
    "permutation_entropy": _scaled_patterns,
    "weighted_permutation_entropy": _patterns,
    "tolerant_permutation_entropy": _triples,
    "template_sample_entropy": _templates,
    "template_approximate_entropy": _templates,
    "tespar_s_matrix": _symbols,
    "tespar_a_matrix": lambda choose: _symbols(choose, lags=(1, 2, 5, 10_000)),
    "soft_shares": lambda choose: _soft(choose, _patterns(choose, orders=(3, 2, 4, 5))),
    "soft_s_matrix": lambda choose: _soft(choose, _symbols(choose, [1])),
    "soft_a_matrix": lambda choose: _soft(choose, _symbols(choose, [1], lags=(1, 2, 3))),
}


def long_lengths(name: str) -> tuple[int, ...]:
    """Longer than a kernel's pieces, and yet quick for the definition."""
    if name.startswith(("template", "soft")):
        return (1500,)
    return (17_000, 5040, 70_000)


def with_signal(name: str, x: Tensor, options: tuple[Any, ...]) -> tuple[Any, ...]:
    """An op's arguments, on the signal's device. A backward op also takes a gradient of its op's result."""
    options = tuple(one.to(x.device) if isinstance(one, Tensor) else one for one in options)
    if not name.endswith(BACKWARD):
        return x, *options
    tail = DEFINITIONS[name.removesuffix(BACKWARD)](x.new_zeros(0, x.shape[-1]), *options).shape[1:]
    shape = (*x.shape[:-1], *tail)
    gradient = torch.arange(math.prod(shape), dtype=result_dtype(x), device=x.device).cos()
    return x, gradient.view(shape), *options


def call(
    name: str, choose: Choose, lengths: Sequence[int] = LENGTHS, device: torch.device | str = "cpu"
) -> tuple[Any, ...]:
    """Arguments for the op `name`."""
    shortest, options = SETTINGS[name.removesuffix(BACKWARD)](choose)
    return with_signal(name, signal(choose, shortest + choose(lengths), device), options)


def assert_as_defined(op: Callable[..., Tensor], name: str, *arguments: Any) -> None:
    """Counts are identical. Entropies and soft results differ by rounding. The definition runs on the CPU."""
    found = op(*arguments).cpu()
    x, *options = (one.cpu() if isinstance(one, Tensor) else one for one in arguments)
    if name.startswith("soft"):
        expected = DEFINITIONS[name](x.double(), *options).to(result_dtype(x))
        largest = float(expected.nan_to_num(0).abs().max()) if expected.numel() else 0
        tolerance = (2e-5 if expected.dtype == torch.float32 else 1e-11) * (largest + 0.1)
    else:
        expected = DEFINITIONS[name](x, *options)
        tolerance = 2e-5 if "entropy" in name else 0
    torch.testing.assert_close(found, expected, equal_nan=True, atol=tolerance, rtol=0)


def _region_means(x: Tensor, n: int) -> Tensor:
    channels = torch.atleast_2d(x)
    membership = torch.arange(channels.shape[-2]) <= torch.tensor([[0], [1], [-1]])
    return F.region_average(channels, membership.to(x.device))


def _summaries(x: Tensor, n: int) -> Tensor:
    rows = torch.atleast_2d(x).mT.nan_to_num(torch.nan, 0, 0)
    before = x.new_ones(*rows.shape[:-2], 1, 3 * rows.shape[-1])
    return trailing_summaries(rows, [(1, n, False), (n, 4, False), (3, 5, True)], before, 9)


def _without_hum(x: Tensor, n: int) -> Tensor:
    hum = 300 * (torch.arange(x.shape[-1], device=x.device) * (1 + n / 10)).sin()
    return remove_lines(x.nan_to_num(0, 0, 0) + hum, 32, 125, 10)


def _band_powers(x: Tensor, n: int) -> Tensor:
    return F.band_powers(x, 20, [(1, 4), (4, 10)])


# The steps around the ops have kernels only for a CPU. Each is reached by a function of float windows of 70 samples
# or more, and of a number from 1 to 9.
STEPS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "filtered": lambda x, n: F.band_filter(x, 125, 1, 30, notch=[50]),
    "weighted_spans": lambda x, n: F.resample(x, 125, 20 * n),
    "trailing_means": F.trailing_mean,
    "hold_last": lambda x, n: hold_last(x, x.new_full((*x.shape[:-1], 1), n)),
    "region_means": _region_means,
    "quiet_share": lambda x, n: F.suppression_ratio(x, 20, n),
    "held_values": lambda x, n: held_values(x, n + 1),
    "recently_over": lambda x, n: recently_over(x, x.flip(-1), n),
    "tapered": _band_powers,
    "band_sums": _band_powers,
    "summed_power": lambda x, n: F.multitaper_spectrum(x, 20, n)[0],
    "less_lines": _without_hum,
    "mean_steps": lambda x, n: F.higuchi_dimension(x, n + 1),
    "curvature_moments": spikiness,
    "epoch_counts": lambda x, n: F.epoch_histogram(x, n, 2),
    "trailing_summaries": _summaries,
}


def without_kernels() -> AbstractContextManager[object]:
    return mock.patch.dict(os.environ, DOA_TORCH_KERNELS="0")


def assert_step_as_defined(name: str, x: Tensor, n: int) -> None:
    found = STEPS[name](x, n).cpu()
    with without_kernels():
        expected = STEPS[name](x.cpu(), n)
    torch.testing.assert_close(found, expected, equal_nan=True, atol=1e-3, rtol=1e-4)
