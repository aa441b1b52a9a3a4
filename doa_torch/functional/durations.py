"""The durations of epochs, on a CPU, sixteen samples at a time.

Each sixteen zero-crossing flags become one word, and tables say what each possible word holds.
"""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from doa_torch.functional.blocks import is_eager_cpu, less
from doa_torch.functional.patterns import tally

_BITS = 16
_GATHER_BITS = 0x0102040810204080  # times eight bytes of 0 or 1: their bits, side by side in the top byte
_NONE = -(2**29)  # the place of a crossing that is not there


@cache
def _tables() -> tuple[Tensor, Tensor, Tensor]:
    """For each word: the place of its first crossing, of its last, and its count of each duration."""
    words = torch.arange(2**_BITS, device="cpu")
    first, last = torch.full_like(words, _NONE), torch.full_like(words, _NONE)
    inside = words.new_zeros(len(words), _BITS + 1, dtype=torch.float32)
    for place in range(_BITS):
        crosses = (words >> place & 1).bool()
        inside[words, (place - last).clamp(max=_BITS)] += crosses & (last >= 0)
        first, last = first.masked_fill(crosses & (first < 0), place), last.masked_fill(crosses, place)
    return first.int(), last.int(), inside[:, 1:].contiguous()


@cache
def _crossing_lists() -> tuple[Tensor, Tensor]:
    """For each word: its number of crossings, and sixteen places of which theirs come first."""
    bits = torch.arange(2**_BITS, device="cpu")[:, None] >> torch.arange(_BITS, device="cpu") & 1
    return bits.sum(-1).int(), bits.argsort(descending=True, stable=True).flatten().to(torch.uint8)


def _crossing_words(rows: Tensor) -> Tensor:
    n_rows, n_times = rows.shape
    negative = less(rows, 0.0, torch.int8)
    flags = negative.new_empty(n_rows, -(-(n_times - 1) // _BITS) * _BITS)
    torch.bitwise_xor(negative[:, 1:], negative[:, :-1], out=flags[:, : n_times - 1])
    flags[:, n_times - 1 :] = 0
    packed = flags.view(torch.int64).mul_(_GATHER_BITS).view(torch.uint8)[:, 7::8]
    return packed.contiguous().view(torch.uint16).long()


def duration_counts(rows: Tensor, longest: int) -> Tensor:
    """(rows, n_times) -> (rows, longest), as [D - 1]. Longer epochs count as the longest."""
    words = _crossing_words(rows)
    first, last, inside = _tables()
    starts = torch.arange(0, words.shape[-1] * _BITS, _BITS, dtype=torch.int32, device="cpu")
    first, last = (table.expand(len(rows), -1).gather(1, words).add_(starts) for table in (first, last))
    # Epochs that span words. No crossing in a word gives 0, and none before it more than any window's length.
    spans = first[:, 1:] - last.cummax(-1).values[:, :-1]
    spans *= less(-first[:, 1:], 0, torch.int32) & less(spans, rows.shape[-1], torch.int32)
    width = max(longest, _BITS)
    counts = tally(spans.clamp_(max=width).long(), width + 1)[:, 1:].to(rows.dtype)
    counts[:, :_BITS] += embedding_bag(words, inside, mode="sum")
    if width > longest:
        counts[:, longest - 1] += counts[:, longest:].sum(-1)
    return counts[:, :longest]


def crossings(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each crossing's row, and its place on a count that runs through all rows. Quicker than `nonzero`."""
    words = _crossing_words(rows)
    sizes, places = _crossing_lists()
    n_words, sizes = words.shape[-1], sizes.expand(len(rows), -1).gather(1, words).flatten()
    ends = sizes.cumsum(0, dtype=torch.int32)
    owners = ends.bincount()[:-1].cumsum_(0).int()  # the word of each crossing
    entries = sizes.sub_(ends).add_(words.flatten().int(), alpha=_BITS).index_select(0, owners)
    entries += torch.arange(len(owners), dtype=torch.int32, device="cpu")
    per_row = ends[n_words - 1 :: n_words].diff(prepend=ends.new_zeros(1))
    return torch.repeat_interleave(per_row), places.index_select(0, entries).int().add_(owners, alpha=_BITS)


def counts_by_words(rows: Tensor, n_shapes: int) -> bool:
    """Whether this module applies, and float32 sums stay exact."""
    return is_eager_cpu(rows) and n_shapes == 1 and rows.shape[-1] <= 2**24
