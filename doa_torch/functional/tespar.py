"""TESPAR matrices: how often each symbol, and each pair of symbols, occurs."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.errors import InputError, require_integer
from doa_torch.functional.blocks import by_blocks, is_eager_cpu, less, nan_if_broken, require_window
from doa_torch.functional.durations import counts_by_words, crossings, duration_counts
from doa_torch.functional.epochs import epoch_cells
from doa_torch.functional.gradients import Mode, in_mode, require_mode
from doa_torch.functional.patterns import tally
from doa_torch.functional.soft_tespar import soft_a_matrix, soft_s_matrix

MAX_SYMBOLS = 1024


def _checked_alphabet(x: Tensor, alphabet: Tensor, n_symbols: int, mode: Mode, temperature: float) -> Tensor:
    require_window(x, 3, "TESPAR")
    require_integer("n_symbols", n_symbols, 1, MAX_SYMBOLS)
    require_mode(mode, temperature)
    alphabet = torch.as_tensor(alphabet)
    if alphabet.ndim != 2 or alphabet.is_floating_point() or not alphabet.numel():
        raise InputError(
            "alphabet must be an integer table of shape (n_durations, n_shapes), "
            f"got {alphabet.dtype} of shape {tuple(alphabet.shape)}."
        )
    if is_eager_cpu(alphabet) and not 0 <= int(alphabet.min()) <= int(alphabet.max()) < n_symbols:
        raise InputError(
            f"alphabet holds symbols {int(alphabet.min())} to {int(alphabet.max())}, "
            f"but n_symbols={n_symbols} allows 0 to {n_symbols - 1}."
        )
    if mode != "exact" and alphabet.shape[1] > 1:
        raise InputError(f"mode={mode!r} needs an alphabet of durations alone. Use one with a single column.")
    return alphabet.to(x.device, torch.int64)


def _counted(codes: Tensor, n_bins: int, rows: Tensor) -> Tensor:
    """Codes equal to `n_bins` are dropped."""
    return nan_if_broken(tally(codes, n_bins + 1).to(rows.dtype)[:, :-1], rows)


def _symbols(rows: Tensor, alphabet: Tensor, spare: int) -> Tensor:
    """Each row's stream of symbols. Unused slots hold `spare`."""
    table = pad(alphabet, (0, 0, 1, 0), value=spare).flatten()
    cells = epoch_cells(rows, alphabet.shape[0], alphabet.shape[1])
    return table.expand(len(rows), -1).gather(1, cells.long())


def _pair_counts(rows: Tensor, symbol_of: Tensor, n_symbols: int, lag: int) -> Tensor:
    """All rows make one stream of symbols, in which a pair across two rows counts for nothing."""
    row, places = crossings(rows)
    symbols = symbol_of.int().index_select(0, places.diff().sub_(1).clamp_(max=len(symbol_of) - 1))
    first_row, last_row = row[: -lag - 1], row[lag + 1 :]
    same_row = less(last_row - first_row, 1, rows.dtype)
    cells = symbols[lag:].add(symbols[:-lag], alpha=n_symbols).add_(first_row, alpha=n_symbols**2)
    del places, symbols  # with them, a block full of crossings would pass the stated memory
    counts = rows.new_zeros(len(rows), n_symbols, n_symbols)
    counts.view(-1).scatter_add_(0, cells.long(), same_row)
    # As `nan_if_broken`, but without a second pass over a result that can be larger than the input.
    return counts.index_fill_(0, rows.detach().sum(-1).isfinite().logical_not_().nonzero()[:, 0], torch.nan)


def tespar_s_matrix(
    x: Tensor, alphabet: Tensor, n_symbols: int, *, mode: Mode = "exact", temperature: float = 1.0
) -> Tensor:
    """Count of each symbol: (..., n_times) -> (..., n_symbols).

    An epoch's symbol is `alphabet[D - 1, S]`, with D and S (see `tespar_epochs`) clamped to the table.
    A constant gives zeros, and a window with a NaN gives NaN. Counts are float32 or float64.

    `mode="soft"` is the expected count if each sample is positive with the probability
    sigmoid(x / temperature). `mode="straight_through"` is exact forward and soft backward.

    >>> tespar_s_matrix(torch.tensor([1.0, -3, -1, -2, 4, 5, -1]), torch.tensor([[0], [1], [2]]), 3)
    tensor([0., 1., 1.])
    """
    alphabet = _checked_alphabet(x, alphabet, n_symbols, mode, temperature)
    by_words = counts_by_words(x, alphabet.shape[1])

    def exact(rows: Tensor) -> Tensor:
        if not by_words:
            return _counted(_symbols(rows, alphabet, n_symbols), n_symbols, rows)
        durations = duration_counts(rows, len(alphabet))
        counts = rows.new_zeros(n_symbols, len(rows)).index_add_(0, alphabet[:, 0], durations.T)
        return nan_if_broken(counts.T.contiguous(), rows)

    def soft(rows: Tensor) -> Tensor:
        return soft_s_matrix(rows, alphabet[:, 0], n_symbols, temperature)

    return in_mode(
        mode,
        lambda: by_blocks(exact, x, x.shape[-1] // (1 + by_words) + n_symbols),
        lambda: by_blocks(soft, x, x.shape[-1] * len(alphabet)),
    )


def tespar_a_matrix(
    x: Tensor,
    alphabet: Tensor,
    n_symbols: int,
    lag: int = 1,
    *,
    mode: Mode = "exact",
    temperature: float = 1.0,
) -> Tensor:
    """Count of each pair of symbols `lag` apart: (..., n_times) -> (..., n_symbols, n_symbols).

    Rows are the earlier symbol and columns the later. The rest is as in `tespar_s_matrix`.

    >>> tespar_a_matrix(torch.tensor([1.0, -3, -1, 4, -1]), torch.tensor([[0], [1]]), 2)
    tensor([[0., 0.],
            [1., 0.]])
    """
    alphabet = _checked_alphabet(x, alphabet, n_symbols, mode, temperature)
    require_integer("lag", lag, 1)
    n_pairs, by_words = n_symbols * n_symbols, counts_by_words(x, alphabet.shape[1])

    def exact(rows: Tensor) -> Tensor:
        if by_words:
            return _pair_counts(rows, alphabet[:, 0], n_symbols, lag)
        symbols = _symbols(rows, alphabet, n_pairs)
        pairs = symbols[:, lag:].add(symbols[:, :-lag], alpha=n_symbols).clamp_(max=n_pairs)
        return _counted(pairs, n_pairs, rows).unflatten(1, (n_symbols, n_symbols))

    def soft(rows: Tensor) -> Tensor:
        return soft_a_matrix(rows, alphabet[:, 0], n_symbols, lag, temperature)

    return in_mode(
        mode,
        lambda: by_blocks(exact, x, x.shape[-1] // (1 + by_words) + n_pairs // 8),
        lambda: by_blocks(soft, x, x.shape[-1] * len(alphabet)),
    )


def tespar_scale(counts: Tensor, log: bool = True, normalize: bool = True) -> Tensor:
    """ln(1 + count), divided by the maximum: (..., n) -> (..., n). Flatten an A matrix first. Zeros stay zeros.

    >>> tespar_scale(torch.tensor([0.0, 1, 3]))
    tensor([0.0000, 0.5000, 1.0000])
    """
    values = counts.log1p() if log else counts
    return values / values.amax(-1, keepdim=True).clamp_min(1e-3) if normalize else values
