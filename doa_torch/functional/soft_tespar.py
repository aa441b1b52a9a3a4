"""Expected TESPAR counts when each sample's sign is a coin toss weighted by its value."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from doa_torch.functional.blocks import by_blocks
from doa_torch.functional.dispatch import custom_op
from doa_torch.functional.ops import symbols_fit
from doa_torch.kernels.dtypes import without_autocast


def _log_signs(rows: Tensor, temperature: Tensor) -> Tensor:
    """(rows, 2, n_times): log probability of being positive, and negative."""
    scaled = rows / temperature
    return logsigmoid(torch.stack([scaled, -scaled], 1)).clamp_min(-60)


def _epochs_from(log_signs: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    """(rows, 2, n_times, n_symbols): probability that a run of one sign from each sample has each symbol.

    The run must end inside the window. Whether it began at that sample is left to the caller.
    """
    longest = len(alphabet)
    # Each run has a sum of its own, as differences of one long sum would need float64.
    # A run that reaches the window's end never ends, so past the end its sum stands still.
    at_least = pad(log_signs, (0, longest - 1)).unfold(-1, longest, 1).cumsum(-1).exp()
    endless = log_signs.flip(-1).cumsum(-1).flip(-1).exp()[..., None]
    exactly = at_least - torch.cat([at_least[..., 1:], endless], -1)
    has_symbol = alphabet[:, :1].clamp(0, n_symbols - 1) == torch.arange(n_symbols, device=alphabet.device)
    with without_autocast(exactly):
        return exactly @ has_symbol.to(exactly.dtype)


def _carried_over_an_epoch(arrived: Tensor, signs: Tensor) -> Tensor:
    """Move probability from epochs that end at a sample to the ends of the epochs after them."""
    stay = signs[..., None]
    mass = pad(arrived.flip(1), (0, 0, 1, -1)) * stay
    shift = 1
    while shift < mass.shape[2]:  # a linear recurrence, solved in log(n_times) doublings
        mass = mass + stay * pad(mass, (0, 0, shift, -shift))
        stay = stay * pad(stay, (0, 0, shift, -shift))
        shift *= 2
    return mass


@custom_op("soft_tespar", lambda n_times, _, *options: symbols_fit(n_times, *options), gradient="kernel")
def soft_s_matrix(x: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    def counts(rows: Tensor) -> Tensor:
        log_signs = _log_signs(rows, temperature)
        opposite_before = log_signs.flip(1)[..., :-1, None].exp()
        starting = _epochs_from(log_signs, alphabet, n_symbols)[:, :, 1:]
        return (opposite_before * starting).sum((1, 2)).to(rows.dtype)

    return by_blocks(counts, x, x.shape[-1] * len(alphabet))


@custom_op("soft_tespar", lambda n_times, _, *options: 2 * symbols_fit(n_times, *options), gradient="kernel")
def soft_a_matrix(x: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int, lag: int) -> Tensor:
    def counts(rows: Tensor) -> Tensor:
        log_signs = _log_signs(rows, temperature)
        ending = _epochs_from(log_signs.flip(-1), alphabet, n_symbols).flip(2)
        for _ in range(min(lag, rows.shape[-1]) - 1):
            ending = _carried_over_an_epoch(ending, log_signs.exp())
        starting = _epochs_from(log_signs, alphabet, n_symbols).flip(1)
        with without_autocast(rows):
            return torch.einsum("rsta,rstb->rab", ending[:, :, :-1], starting[:, :, 1:]).to(rows.dtype)

    return by_blocks(counts, x, x.shape[-1] * len(alphabet))
