"""TESPAR as a layer."""

from collections.abc import Iterable
from typing import Literal, Self

import torch
from torch import Tensor, nn

from doa_torch import functional as F
from doa_torch.errors import InputError, require_choice, require_integer
from doa_torch.functional.gradients import Mode, require_mode
from doa_torch.nn.describe import arguments


class Tespar(nn.Module):
    """The scaled S or A matrix: (..., n_times) -> (..., n_symbols), or (..., n_symbols ** 2) for A.

    The layer starts with `functional.fixed_alphabet`; `fit` learns one from training data instead.
    The alphabet covers epochs of up to 1 s, and tells apart shapes up to `max_shape`.
    `log` and `normalize` are as in `functional.tespar_scale`; with both off the result is counts.

    >>> eeg = torch.randn(8, 625)
    >>> Tespar(sfreq=125, n_symbols=16, matrix="a").fit(eeg)(eeg).shape
    torch.Size([8, 256])
    """

    extra_repr = arguments
    alphabet: Tensor

    def __init__(
        self,
        sfreq: float = 125.0,
        n_symbols: int = 32,
        matrix: Literal["s", "a"] = "s",
        *,
        lag: int = 1,
        max_shape: int = 0,
        log: bool = True,
        normalize: bool = True,
        mode: Mode = "exact",
        temperature: float = 1.0,
    ) -> None:
        super().__init__()
        require_choice("matrix", matrix, ("s", "a"))
        require_integer("lag", lag, 1)
        require_integer("max_shape", max_shape, 0, 64)
        require_mode(mode, temperature)
        self.sfreq, self.n_symbols, self.matrix, self.lag = sfreq, n_symbols, matrix, lag
        self.max_shape, self.log, self.normalize = max_shape, log, normalize
        self.mode, self.temperature = mode, temperature
        self.register_buffer("alphabet", F.fixed_alphabet(sfreq, n_symbols).repeat(1, max_shape + 1))

    @property
    def output_names(self) -> list[str]:
        symbols = [str(symbol) for symbol in range(self.n_symbols)]
        return symbols if self.matrix == "s" else [f"{one}_{other}" for one in symbols for other in symbols]

    def fit(self, x: Tensor | Iterable[Tensor]) -> Self:
        """Learn the alphabet from training windows (..., n_times), given at once or in batches."""
        batches = [x] if isinstance(x, Tensor) else x
        counts = sum(F.epoch_histogram(batch, len(self.alphabet), self.max_shape) for batch in batches)
        if not isinstance(counts, Tensor):
            raise InputError("x holds no windows to learn an alphabet from.")
        self.alphabet.copy_(F.learn_alphabet(counts, self.n_symbols))
        return self

    def forward(self, x: Tensor) -> Tensor:
        if self.matrix == "s":
            counts = F.tespar_s_matrix(
                x, self.alphabet, self.n_symbols, mode=self.mode, temperature=self.temperature
            )
        else:
            pairs = F.tespar_a_matrix(
                x, self.alphabet, self.n_symbols, self.lag, mode=self.mode, temperature=self.temperature
            )
            counts = torch.flatten(pairs, -2)
        return F.tespar_scale(counts, self.log, self.normalize)
