"""The definitions of the counting ops, which `torch.ops.doa_torch` holds with their kernels.

Each maps (..., n_times) to float32 or float64, and gives NaN for a window that holds a NaN or an infinity. The public
functions check the arguments; here only what keeps a kernel within its memory is checked.
"""

import math
from functools import reduce

import torch
from torch import Tensor

from doa_torch.functional.blocks import by_blocks, nan_if_broken
from doa_torch.functional.dispatch import custom_op
from doa_torch.functional.epochs import epoch_slots, histogram

FACTORIAL = tuple(math.factorial(k) for k in range(8))
MAX_SYMBOLS = 1024


def shannon(shares: Tensor) -> Tensor:
    """Entropy in nats. The floor makes 0 log 0 zero with a finite gradient; `0 -` avoids a result of -0.0."""
    return 0 - (shares * shares.clamp_min(1e-30).log()).sum(-1)


def pattern_samples(rows: Tensor, order: int, delay: int) -> list[Tensor]:
    """The first sample of every pattern, the second, and so on."""
    n_patterns = rows.shape[-1] - (order - 1) * delay
    return [rows[:, place * delay : place * delay + n_patterns] for place in range(order)]


def _codes(samples: list[Tensor]) -> Tensor:
    """Lehmer's: each digit counts the later samples that lie below one, which settles ties by time."""
    codes = torch.zeros_like(samples[0], dtype=torch.int64)
    for place, sample in enumerate(samples[:-1]):
        codes = codes * (len(samples) - place) + reduce(
            torch.add, [(later < sample).long() for later in samples[place + 1 :]]
        )
    return codes


def _entropy(codes: Tensor, n_bins: int, rows: Tensor) -> Tensor:
    return nan_if_broken(shannon(histogram(codes, n_bins).to(rows.dtype) / codes.shape[-1]), rows)


def patterns_fit(n_times: int, order: int, delay: int, scale: int = 1, *_: float) -> tuple[int, ...]:
    if not (2 <= order <= 7 and delay >= 1 and scale >= 1 and n_times // scale > (order - 1) * delay):
        raise ValueError(
            f"{n_times} samples hold no pattern of order {order}, delay {delay} and scale {scale}."
        )
    return ()


def symbols_fit(n_times: int, alphabet: Tensor, n_symbols: int, lag: int = 1) -> tuple[int, ...]:
    if not (
        3 <= n_times < 2**31
        and alphabet.ndim == 2
        and 0 not in alphabet.shape
        and 1 <= n_symbols <= MAX_SYMBOLS
        and lag >= 1
    ):
        raise ValueError(
            f"TESPAR cannot count {n_symbols} symbols at lag {lag} in {n_times} samples with this alphabet."
        )
    return (n_symbols,)


@custom_op("ordinal", lambda n_times, order, delay: (*patterns_fit(n_times, order, delay), FACTORIAL[order]))
def pattern_counts(x: Tensor, order: int, delay: int) -> Tensor:
    def counts(rows: Tensor) -> Tensor:
        return nan_if_broken(
            histogram(_codes(pattern_samples(rows, order, delay)), FACTORIAL[order]).to(rows.dtype), rows
        )

    return by_blocks(counts, x, 2 * x.shape[-1] + FACTORIAL[order])


@custom_op("ordinal", patterns_fit)
def permutation_entropy(x: Tensor, order: int, delay: int, scale: int, base: float) -> Tensor:
    """Of the sums of every `scale` samples, which rank as their means do and round no ties apart. In nats / `base`."""

    def entropy(rows: Tensor) -> Tensor:
        end = rows.shape[-1] // scale * scale
        coarse = reduce(torch.add, [rows[:, start:end:scale] for start in range(scale)])
        nats = _entropy(_codes(pattern_samples(coarse, order, delay)), FACTORIAL[order], coarse)
        return nan_if_broken(nats.clamp(max=math.log(FACTORIAL[order])) / base, rows)

    return by_blocks(entropy, x, 2 * x.shape[-1] + FACTORIAL[order])


@custom_op("ordinal", patterns_fit, gradient="definition")
def weighted_permutation_entropy(x: Tensor, order: int, delay: int) -> Tensor:
    """In nats, with each pattern weighted by its variance."""

    def entropy(rows: Tensor) -> Tensor:
        first, *others = samples = pattern_samples(rows, order, delay)
        steps = [sample - first for sample in others]  # so that an offset costs no precision
        variances = (
            order * reduce(torch.add, [step * step for step in steps]) - reduce(torch.add, steps).square()
        )
        weights = histogram(_codes(samples), FACTORIAL[order], variances)
        total = weights.sum(-1, keepdim=True)
        return nan_if_broken(shannon(weights / total.where(total != 0, 1)), rows)

    return by_blocks(entropy, x, 4 * x.shape[-1] + FACTORIAL[order])


@custom_op("ordinal", lambda n_times, delay, tolerance: patterns_fit(n_times, 3, delay))
def tolerant_permutation_entropy(x: Tensor, delay: int, tolerance: float) -> Tensor:
    """In nats, at order 3, with a seventh bin for triples in which two samples differ by less than `tolerance`."""

    def entropy(rows: Tensor) -> Tensor:
        x0, x1, x2 = samples = pattern_samples(rows, 3, delay)
        closest = (x1 - x0).abs().minimum((x2 - x1).abs()).minimum((x2 - x0).abs())
        return _entropy(_codes(samples).masked_fill(closest < tolerance, 6), 7, rows)

    return by_blocks(entropy, x, 2 * x.shape[-1])


def _symbols(rows: Tensor, alphabet: Tensor, n_symbols: int) -> tuple[Tensor, Tensor]:
    """Each row's stream of symbols, and 1 for each slot of it that holds an epoch."""
    durations, shapes = epoch_slots(rows, alphabet.shape[1] > 1)
    cells = (durations - 1).clamp(0, alphabet.shape[0] - 1) * alphabet.shape[1] + shapes.clamp(
        max=alphabet.shape[1] - 1
    )
    return alphabet.long().flatten().clamp(0, n_symbols - 1)[cells], (durations > 0).long()


@custom_op("tespar", symbols_fit)
def tespar_s_matrix(x: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    def counts(rows: Tensor) -> Tensor:
        symbols, used = _symbols(rows, alphabet, n_symbols)
        return nan_if_broken(histogram(symbols, n_symbols, used).to(rows.dtype), rows)

    return by_blocks(counts, x, 4 * x.shape[-1] + n_symbols)


@custom_op("tespar", lambda *arguments: 2 * symbols_fit(*arguments))
def tespar_a_matrix(x: Tensor, alphabet: Tensor, n_symbols: int, lag: int) -> Tensor:
    def counts(rows: Tensor) -> Tensor:
        symbols, used = _symbols(rows, alphabet, n_symbols)
        pairs = histogram(symbols[:, :-lag] * n_symbols + symbols[:, lag:], n_symbols**2, used[:, lag:])
        return nan_if_broken(pairs.to(rows.dtype), rows).unflatten(1, (n_symbols, n_symbols))

    return by_blocks(counts, x, 4 * x.shape[-1] + n_symbols**2)
