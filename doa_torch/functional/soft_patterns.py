"""Expected shares of the ordinal patterns when each comparison is a coin toss weighted by the difference."""

import torch
from torch import Tensor

from doa_torch.functional.blocks import by_blocks
from doa_torch.functional.dispatch import custom_op
from doa_torch.functional.ops import FACTORIAL, pattern_samples, patterns_fit
from doa_torch.kernels.dtypes import without_autocast


def _rank_table(order: int, device: torch.device) -> Tensor:
    codes = torch.arange(FACTORIAL[order], device=device)[:, None]
    ranks = torch.zeros_like(codes)
    for length in range(1, order):
        first = codes // FACTORIAL[length] % (length + 1)
        ranks = torch.cat([first, ranks + (ranks >= first)], dim=1)
    return ranks


def _shares_fit(n_times: int, temperature: Tensor, order: int, delay: int) -> tuple[int, ...]:
    patterns_fit(n_times, order, delay)
    return (FACTORIAL[order],)


@custom_op("soft_patterns", _shares_fit, gradient="kernel")
def soft_shares(x: Tensor, temperature: Tensor, order: int, delay: int) -> Tensor:
    """Mean probability of each pattern, if each pair is ordered with the odds exp(difference / temperature).

    The product of those odds is a softmax of the samples' dot product with each pattern's ranks.
    """

    def shares(rows: Tensor) -> Tensor:
        samples = torch.stack(pattern_samples(rows, order, delay), -1)
        with without_autocast(rows):
            scores = (samples - samples[..., :1]) @ _rank_table(order, rows.device).T.to(rows.dtype)
            return (scores / temperature).softmax(-1).mean(1)

    return by_blocks(shares, x, x.shape[-1] * FACTORIAL[order])
