"""TESPAR matrices: how often each symbol, and each pair of symbols, occurs."""

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_integer
from doa_torch.functional import ops
from doa_torch.functional.blocks import require_window
from doa_torch.functional.dispatch import is_plain_cpu
from doa_torch.functional.gradients import Mode, at_temperature, in_mode, require_mode
from doa_torch.functional.ops import MAX_SYMBOLS
from doa_torch.functional.soft_tespar import soft_a_matrix, soft_s_matrix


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
    if is_plain_cpu(alphabet) and not 0 <= int(alphabet.min()) <= int(alphabet.max()) < n_symbols:
        raise InputError(
            f"alphabet holds symbols {int(alphabet.min())} to {int(alphabet.max())}, "
            f"but n_symbols={n_symbols} allows 0 to {n_symbols - 1}."
        )
    if mode != "exact" and alphabet.shape[1] > 1:
        raise InputError(f"mode={mode!r} needs an alphabet of durations alone. Use one with a single column.")
    return alphabet.to(x.device, torch.int64)


def tespar_s_matrix(
    x: Tensor, alphabet: Tensor, n_symbols: int, *, mode: Mode = "exact", temperature: float = 1.0
) -> Tensor:
    """Count of each symbol: (..., n_times) -> (..., n_symbols).

    An epoch's symbol is `alphabet[D - 1, S]`, with D and S (see `tespar_epochs`) clamped to the table.
    A constant gives zeros, and a window with a NaN gives NaN. Counts are float32 or float64.

    `mode="soft"` is the expected count if each sample is positive with the probability
    sigmoid(x / temperature).

    Args:
        x: Windows, (..., n_times), in any unit.
        alphabet: Each epoch's symbol, as a table of integers by duration and shape. See `fixed_alphabet` and
            `learn_alphabet`.
        n_symbols: The size of the alphabet.
        mode: "exact" has no gradient, "soft" is differentiable, and "straight_through" is exact forward and soft
            backward.
        temperature: How soft the comparisons are, in the unit of the signal. As it falls, the soft result tends to
            the exact one.

    Example:
        >>> tespar_s_matrix(torch.tensor([1.0, -3, -1, -2, 4, 5, -1]), torch.tensor([[0], [1], [2]]), 3)
        tensor([0., 1., 1.])
    """
    alphabet = _checked_alphabet(x, alphabet, n_symbols, mode, temperature)
    return in_mode(
        mode,
        lambda: ops.tespar_s_matrix(x, alphabet, n_symbols),
        lambda: at_temperature(soft_s_matrix, x, temperature, alphabet, n_symbols),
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

    Args:
        x: Windows, (..., n_times), in any unit.
        alphabet: Each epoch's symbol, as a table of integers by duration and shape. See `fixed_alphabet` and
            `learn_alphabet`.
        n_symbols: The size of the alphabet.
        lag: How many epochs apart the two symbols of a pair lie.
        mode: "exact" has no gradient, "soft" is differentiable, and "straight_through" is exact forward and soft
            backward.
        temperature: How soft the comparisons are, in the unit of the signal. As it falls, the soft result tends to
            the exact one.

    Example:
        >>> tespar_a_matrix(torch.tensor([1.0, -3, -1, 4, -1]), torch.tensor([[0], [1]]), 2)
        tensor([[0., 0.],
                [1., 0.]])
    """
    alphabet = _checked_alphabet(x, alphabet, n_symbols, mode, temperature)
    require_integer("lag", lag, 1)
    return in_mode(
        mode,
        lambda: ops.tespar_a_matrix(x, alphabet, n_symbols, lag),
        lambda: at_temperature(soft_a_matrix, x, temperature, alphabet, n_symbols, lag),
    )


def tespar_scale(counts: Tensor, log: bool = True, normalize: bool = True) -> Tensor:
    """ln(1 + count), divided by the maximum: (..., n) -> (..., n). Flatten an A matrix first. Zeros stay zeros.

    Args:
        counts: The counts of symbols or of their pairs, (..., n).
        log: Whether each count becomes ln(1 + count).
        normalize: Whether the values are divided by their maximum.

    Example:
        >>> tespar_scale(torch.tensor([0.0, 1, 3]))
        tensor([0.0000, 0.5000, 1.0000])
    """
    values = counts.log1p() if log else counts
    return values / values.amax(-1, keepdim=True).clamp_min(1e-3) if normalize else values
