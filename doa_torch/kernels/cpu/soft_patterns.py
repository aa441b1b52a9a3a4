"""Soft shares of the ordinal patterns, and their gradient.

A pattern's weight is a product with a factor for each pair of samples: 1 if it orders them as they are, and else the
odds against that. Patterns that agree on the first pairs share those products. Each is a row of a table, whose
columns are neighbouring starts, so every loop runs in vectors.
"""

import math
from functools import cache
from itertools import combinations, permutations

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.jit import borrowed, helper, reordering_kernel
from doa_torch.kernels.cpu.odds import NEGLIGIBLE, flushed, lesser_odds, whole_vectors
from doa_torch.kernels.cpu.rows import backward_over_rows, over_rows

_STARTS_AT_ONCE = 256


@cache
def _plan(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The two places of each pair, and the two rows of the table that each product multiplies.

    The table begins with two rows for each pair, for a rise and a fall. It ends with the patterns, in their order.
    """
    pairs = list(combinations(range(order), 2))
    factors = [
        [2 * number + (ranks[early] > ranks[late]) for number, (early, late) in enumerate(pairs)]
        for ranks in permutations(range(order))
    ]
    products: dict[tuple[int, int], int] = {}
    rows = [own[0] for own in factors]
    for number in range(1, len(pairs)):
        for pattern, own in enumerate(factors):
            rows[pattern] = products.setdefault((rows[pattern], own[number]), 2 * len(pairs) + len(products))
    return np.array(pairs), np.array(list(products), np.int64).reshape(-1, 2)


@helper
def _weigh(
    row: np.ndarray, size: int, sharpness: float, places: np.ndarray, products: np.ndarray, table: np.ndarray
) -> None:
    """Fill the table for the first `size` starts in `row`, and with zeros up to a whole vector."""
    real = table.dtype.type
    for pair in range(len(places)):
        early = row[places[pair, 0] :]
        late = row[places[pair, 1] :]
        rises = table[2 * pair]
        falls = table[2 * pair + 1]
        for start in range(size):
            step = late[start] - early[start]
            odds = real(lesser_odds(step * sharpness))
            one = real(1) + real(0) * step  # NaN for an infinity too
            rises[start] = odds * one if step < 0 else one
            falls[start] = one if step < 0 else odds * one
        for start in range(size, whole_vectors(size)):
            rises[start] = 0
            falls[start] = 0
    for number in range(len(products)):
        left = table[products[number, 0]]
        right = table[products[number, 1]]
        product = table[2 * len(places) + number]
        for start in range(whole_vectors(size)):
            product[start] = flushed(left[start] * right[start], real(NEGLIGIBLE))


@helper
def _inverse_totals(weights: np.ndarray, size: int, inverses: np.ndarray) -> None:
    for start in range(whole_vectors(size)):
        inverses[start] = 0
    for pattern in range(len(weights)):
        own = weights[pattern]
        for start in range(whole_vectors(size)):
            inverses[start] += own[start]
    for start in range(size):
        inverses[start] = inverses.dtype.type(1) / inverses[start]


@reordering_kernel
def _shares(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    sharpness: float, places: np.ndarray, products: np.ndarray,
) -> None:  # fmt: skip
    n_starts = n_times - places[-1, 1]
    table = np.empty((2 * len(places) + len(products), _STARTS_AT_ONCE), flat.dtype)
    weights = table[len(table) - out.shape[1] :]
    inverses = np.empty(_STARTS_AT_ONCE, flat.dtype)
    totals = np.empty(out.shape[1])
    for number in range(first, last):
        totals[:] = 0
        for at in range(0, n_starts, _STARTS_AT_ONCE):
            size = min(_STARTS_AT_ONCE, n_starts - at)
            _weigh(borrowed(flat)[starts[number] + at :], size, sharpness, places, products, table)
            _inverse_totals(weights, size, inverses)
            for pattern in range(len(weights)):
                total = flat.dtype.type(0)
                for start in range(whole_vectors(size)):
                    total += weights[pattern, start] * inverses[start]
                totals[pattern] += total
        for pattern in range(len(weights)):
            out[number, pattern] = totals[pattern] / n_starts


@helper
def _differentiate_weights(
    weights: np.ndarray, size: int, gradient: np.ndarray, inverses: np.ndarray, means: np.ndarray
) -> None:
    """Replace each weight by the gradient of its logarithm, as for any softmax."""
    for start in range(whole_vectors(size)):
        means[start] = 0
    for pattern in range(len(weights)):
        own = weights[pattern]
        given = gradient[pattern]
        for start in range(whole_vectors(size)):
            own[start] *= inverses[start]
            means[start] += own[start] * given
    for pattern in range(len(weights)):
        own = weights[pattern]
        given = gradient[pattern]
        for start in range(whole_vectors(size)):
            own[start] *= given - means[start]


@helper
def _add(source: np.ndarray, size: int, target: np.ndarray) -> None:
    for start in range(size):
        target[start] += source[start]


@helper
def _add_to_samples(
    table: np.ndarray, n_partial: int, size: int, places: np.ndarray, products: np.ndarray, found: np.ndarray
) -> None:
    """Hand the patterns' gradients down to their factors, and from each factor to the sample that it puts on top."""
    for partial in range(n_partial):
        for start in range(whole_vectors(size)):
            table[partial, start] = 0
    for number in range(len(products) - 1, -1, -1):
        product = table[2 * len(places) + number]
        _add(product, whole_vectors(size), table[products[number, 0]])
        _add(product, whole_vectors(size), table[products[number, 1]])
    for pair in range(len(places)):
        _add(table[2 * pair], size, found[places[pair, 1] :])
        _add(table[2 * pair + 1], size, found[places[pair, 0] :])


@reordering_kernel
def _gradients(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    gradient: np.ndarray, sharpness: float, places: np.ndarray, products: np.ndarray,
) -> None:  # fmt: skip
    n_starts = n_times - places[-1, 1]
    table = np.empty((2 * len(places) + len(products), _STARTS_AT_ONCE), flat.dtype)
    n_partial = len(table) - gradient.shape[1]
    inverses = np.empty(_STARTS_AT_ONCE, flat.dtype)
    means = np.empty(_STARTS_AT_ONCE, flat.dtype)
    scale = flat.dtype.type(sharpness / n_starts)
    for number in range(first, last):
        found = borrowed(out)[number]
        found[:] = 0
        for at in range(0, n_starts, _STARTS_AT_ONCE):
            size = min(_STARTS_AT_ONCE, n_starts - at)
            _weigh(borrowed(flat)[starts[number] + at :], size, sharpness, places, products, table)
            _inverse_totals(table[n_partial:], size, inverses)
            _differentiate_weights(table[n_partial:], size, borrowed(gradient)[number], inverses, means)
            _add_to_samples(table, n_partial, size, places, products, found[at:])
        for sample in range(n_times):
            found[sample] *= scale


def _arguments(temperature: Tensor, order: int, delay: int) -> tuple[float, np.ndarray, np.ndarray]:
    pairs, products = _plan(order)
    return 1 / float(temperature), pairs * delay, products


def soft_shares(x: Tensor, temperature: Tensor, order: int, delay: int) -> Tensor:
    n_patterns = math.factorial(order)
    return over_rows(_shares, x, (n_patterns,), *_arguments(temperature, order, delay), cost=n_patterns)


def soft_shares_backward(x: Tensor, gradient: Tensor, temperature: Tensor, order: int, delay: int) -> Tensor:
    n_patterns = math.factorial(order)
    arguments = _arguments(temperature, order, delay)
    return backward_over_rows(_gradients, x, gradient, (n_patterns,), *arguments, cost=n_patterns)
