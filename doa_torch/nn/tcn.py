"""A causal temporal convolutional net, with an output for every window."""

import math

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_integer
from doa_torch.nn.describe import arguments
from doa_torch.setting_limits import MAX_UNITS, require_weights

_N_BANDS = 24
_FILTER_TAPS = 64
_FILTER_HOP = 16


class _BandPowers(nn.Module):
    """Log powers behind learnt filters: (..., n_chans, n_times) -> (..., n_chans * n_bands).

    The filters begin as pairs of tapered sines and cosines, so the net starts from a spectrogram and not from noise.
    """

    def __init__(self) -> None:
        super().__init__()
        cycles = torch.arange(1.0, _N_BANDS + 1)[:, None]
        angles = 2 * math.pi * cycles * torch.arange(_FILTER_TAPS) / _FILTER_TAPS
        self.filters = nn.Parameter(torch.cat([angles.cos(), angles.sin()]) * torch.hann_window(_FILTER_TAPS))

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-1] < _FILTER_TAPS:
            raise InputError(f"A TCN needs raw windows of {_FILTER_TAPS} samples or more, got {x.shape[-1]}.")
        frames = (x - x.mean(-1, keepdim=True)).unfold(-1, _FILTER_TAPS, _FILTER_HOP)
        power = (frames @ self.filters.T).square().mean(-2).unflatten(-1, (2, -1)).sum(-2)
        return (power + 1e-3).log().flatten(-2) / 2


class TCN(nn.Module):
    """(batch, context, n_inputs), oldest first -> (batch, context, n_outputs). No output depends on a later window.

    Each layer joins a window with one twice as far back as the layer before. The first window stands in for earlier
    ones.

    Args:
        n_inputs: The features of a window, or with `raw` its channels.
        n_outputs: The numbers that each window gets.
        hidden: The width of every layer.
        n_layers: An output draws on 2 to the power of this many windows, which is its `receptive_field`.
        dropout: The share of the inputs, and of each layer's units, that training leaves out.
        n_covariates: The columns of the keyword `covariates`, which is (batch, context, n_covariates).
        raw: Whether it takes raw EEG, (batch, context, n_chans, n_times), through a bank of learnt filters.

    Example:
        >>> TCN(n_inputs=24)(torch.randn(8, 64, 24)).shape
        torch.Size([8, 64, 1])
    """

    extra_repr = arguments

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int = 1,
        hidden: int = 32,
        n_layers: int = 6,
        dropout: float = 0.1,
        n_covariates: int = 0,
        raw: bool = False,
    ) -> None:
        super().__init__()
        self.n_inputs = n_inputs
        self.n_outputs = n_outputs
        self.hidden = hidden
        self.n_layers = n_layers
        self.dropout = dropout
        self.n_covariates = n_covariates
        self.raw = raw
        require_integer("n_inputs", n_inputs, 1)
        require_integer("n_outputs", n_outputs, 1)
        require_integer("hidden", hidden, 1, MAX_UNITS)
        require_integer("n_layers", n_layers, 1, 13)
        require_weights("The TCN", hidden * (n_inputs + 2 * n_layers * hidden))
        require_integer("n_covariates", n_covariates, 0)
        if not 0 <= dropout < 1:
            raise InputError(f"dropout must be a share from 0 to under 1, got {dropout!r}.")
        self.receptive_field = 2**n_layers
        self.encoder = _BandPowers() if raw else nn.Identity()
        n_features = n_inputs * _N_BANDS if raw else n_inputs
        self.drop = nn.Dropout(dropout)
        self.stem = nn.Linear(n_features + n_covariates, hidden)
        self.layers = nn.ModuleList(nn.Linear(2 * hidden, hidden) for _ in range(n_layers))
        self.head = nn.Linear(hidden, n_outputs)

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        """Give an output for every window.

        Args:
            x: (batch, context, n_inputs), oldest first. With `raw` it is (batch, context, n_chans, n_times).
            covariates: (batch, context, n_covariates), or None if the net takes none.
        """
        if x.ndim != 3 + self.raw or x.shape[2] != self.n_inputs:
            wanted = f"(batch, context, {self.n_inputs}{', n_times' if self.raw else ''})"
            raise InputError(
                f"x must have shape {wanted}, got {tuple(x.shape)}. A TCN needs a context of windows."
            )
        if (0 if covariates is None else covariates.shape[-1]) != self.n_covariates:
            raise InputError(
                f"This TCN takes {self.n_covariates} columns of covariates. Correct n_covariates."
            )
        features = self.drop(self.encoder(x.to(self.head.weight.dtype)))
        if covariates is not None:
            features = torch.cat([features, covariates.to(features.dtype)], -1)
        state = nn.functional.silu(self.stem(features))
        for depth, layer in enumerate(self.layers):
            padded = torch.cat([state[:, :1].expand(-1, 2**depth, -1), state], 1)
            earlier = padded[:, : state.shape[1]]
            state = state + self.drop(nn.functional.silu(layer(torch.cat([earlier, state], -1))))
        return self.head(state)
