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
    The alphabet covers epochs of up to 1 s.

    Args:
        sfreq: The sampling rate in Hz.
        n_symbols: The size of the alphabet.
        matrix: "s" counts symbols, and "a" counts pairs of them.
        lag: How many epochs apart the two symbols of a pair lie.
        max_shape: The largest shape that is told apart. With 0, only durations count.
        log: Whether each count becomes ln(1 + count).
        normalize: Whether the values are divided by their maximum. With this and `log` off, the result is counts.
        mode: "exact" has no gradient, "soft" is differentiable, and "straight_through" is exact forward and soft
            backward.
        temperature: How soft the comparisons are, in the unit of the signal. As it falls, the soft result tends to
            the exact one.

    Example:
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
        self.sfreq = sfreq
        self.n_symbols = n_symbols
        self.matrix = matrix
        self.lag = lag
        self.max_shape = max_shape
        self.log = log
        self.normalize = normalize
        self.mode = mode
        self.temperature = temperature
        self.register_buffer("alphabet", F.fixed_alphabet(sfreq, n_symbols).repeat(1, max_shape + 1))

    @property
    def output_names(self) -> list[str]:
        symbols = [str(symbol) for symbol in range(self.n_symbols)]
        return symbols if self.matrix == "s" else [f"{first}_{then}" for first in symbols for then in symbols]

    def fit(self, x: Tensor | Iterable[Tensor]) -> Self:
        """Learn the alphabet, and return the layer.

        Args:
            x: Training windows, (..., n_times), given at once or in batches.
        """
        batches = [x] if isinstance(x, Tensor) else x
        counts = sum(F.epoch_histogram(batch, len(self.alphabet), self.max_shape) for batch in batches)
        if not isinstance(counts, Tensor):
            raise InputError("x holds no windows to learn an alphabet from.")
        self.alphabet.copy_(F.learn_alphabet(counts, self.n_symbols))
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's matrix, flattened.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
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
