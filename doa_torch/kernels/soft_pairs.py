"""Soft TESPAR's A matrix and its gradient, from the kernels of either backend.

The matrix is a product of two tables: where epochs end, and where they start. A table is (rows, 2, n_symbols, n_times),
with the positive sign first. Backward makes the tables again, so only the signal is kept.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.kernels.dtypes import result_dtype, without_autocast


def _delayed(values: Tensor) -> Tensor:
    return pad(values[..., :-1], (1, 0))


def signs_of(scaled: Tensor) -> Tensor:
    """(rows, 2, n_times): each sample's chance of being positive, and negative."""
    return torch.stack([scaled, -scaled], 1).sigmoid()


@dataclass(frozen=True)
class SoftPairs:
    """Each kernel takes `scaled`, the rows over the temperature.

    Attributes:
        epochs: (scaled, alphabet, n_symbols) -> the table of the runs that start at each sample.
        epochs_backward: (scaled, the table's gradient, limits, alphabet) -> the gradient of `scaled`. A row's limit
            is the largest size in its matrix's gradient.
        decayed_sums: (table, decay) -> sums, where sums[t] = table[t] + decay[t] * sums[t - 1]. `decay` is
            (rows, 2, n_times).
        values_at_once: How large the tables of one block of rows may be.
    """

    epochs: Callable[[Tensor, Tensor, int], Tensor]
    epochs_backward: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    decayed_sums: Callable[[Tensor, Tensor], Tensor]
    values_at_once: Callable[[], int]

    def matrix(self, x: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int, lag: int) -> Tensor:
        rows = x.detach().reshape(-1, x.shape[-1])
        pairs = x.new_empty((len(rows), n_symbols, n_symbols), dtype=result_dtype(x))
        for block in self._blocks(rows, n_symbols, lag):
            scaled = rows[block].to(pairs.dtype) / temperature
            ending = self._endings(scaled, alphabet, n_symbols, lag)[-1]
            starting = self.epochs(-scaled, alphabet, n_symbols)
            with without_autocast(x):
                pairs[block] = (ending[..., :-1] @ starting[..., 1:].mT).sum(1)
        return pairs.view(*x.shape[:-1], n_symbols, n_symbols)

    def backward(
        self, x: Tensor, gradient: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int, lag: int
    ) -> Tensor:
        rows = x.detach().reshape(-1, x.shape[-1])
        found = x.new_empty(rows.shape, dtype=result_dtype(x))
        of_pairs = gradient.detach().to(found.dtype).reshape(math.prod(x.shape[:-1]), 1, n_symbols, n_symbols)
        for block in self._blocks(rows, n_symbols, lag):
            scaled = rows[block].to(found.dtype) / temperature
            with without_autocast(x):
                found[block] = self._gradient(scaled, of_pairs[block], alphabet, lag) / temperature
        return found.view(x.shape)

    def _blocks(self, rows: Tensor, n_symbols: int, lag: int) -> list[slice]:
        n_rows, n_times = rows.shape
        row_size = 2 * n_symbols * max(n_symbols, n_times * min(lag, n_times))
        step = max(1, self.values_at_once() // row_size)
        return [slice(start, start + step) for start in range(0, n_rows, step)]

    def _endings(self, scaled: Tensor, alphabet: Tensor, n_symbols: int, lag: int) -> list[Tensor]:
        """Tables of the runs that end at each sample: by their own symbol, by that of the epoch before, and so on."""
        tables = [self.epochs(scaled.flip(-1), alphabet, n_symbols).flip(-1)]
        for _ in range(min(lag, scaled.shape[-1]) - 1):
            signs = signs_of(scaled)
            entering = _delayed(tables[-1].flip(1)) * signs[:, :, None]
            tables.append(self.decayed_sums(entering, signs))
        return tables

    def _gradient(self, scaled: Tensor, of_pairs: Tensor, alphabet: Tensor, lag: int) -> Tensor:
        n_symbols = of_pairs.shape[-1]
        limits = of_pairs.abs().amax((1, 2, 3))
        endings = self._endings(scaled, alphabet, n_symbols, lag)
        of_starting = of_pairs.mT @ _delayed(endings[-1])
        found = -self.epochs_backward(-scaled, of_starting, limits, alphabet)

        # From here on time runs backwards, as it does for the runs that end at a sample.
        mirrored = scaled.flip(-1)
        starting = self.epochs(-scaled, alphabet, n_symbols).flip(-1)
        of_ending = of_pairs @ _delayed(starting)
        for ending in reversed(endings[1:]):
            signs = signs_of(mirrored)
            of_entering = self.decayed_sums(of_ending, _delayed(signs))
            of_log_signs = (of_entering * ending.flip(-1)).sum(2)
            found += (of_log_signs[:, 0] * signs[:, 1] - of_log_signs[:, 1] * signs[:, 0]).flip(-1)
            of_ending = _delayed(of_entering * signs[:, :, None]).flip(1)
        return found + self.epochs_backward(mirrored, of_ending, limits, alphabet).flip(-1)
