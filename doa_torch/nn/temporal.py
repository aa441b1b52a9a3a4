"""Networks that look along time: over a sequence of features, and over raw EEG."""

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_integer
from doa_torch.nn.describe import arguments
from doa_torch.nn.entropy import PermutationEntropy
from doa_torch.nn.tespar import Tespar
from doa_torch.setting_limits import MAX_LAYERS, MAX_UNITS, require_weights

_N_SYMBOLS = 6
_LONGEST_EPOCH = 16  # in samples. Soft TESPAR's memory grows with it
_TEMPERATURE = 0.2  # the filters' outputs have a size near 1


class GRU(nn.Module):
    """A gated recurrent network: (batch, context, n_inputs), oldest first -> (batch, n_outputs).

    It starts afresh on each sequence, so its output depends on those windows alone.

    Args:
        n_inputs: The features of a window.
        n_outputs: The numbers that each sequence gets.
        hidden: The width of the state.
        n_layers: How many recurrent layers lie on each other.

    Example:
        >>> GRU(n_inputs=24, n_outputs=1)(torch.randn(8, 30, 24)).shape
        torch.Size([8, 1])
    """

    extra_repr = arguments

    def __init__(self, n_inputs: int, n_outputs: int = 1, hidden: int = 32, n_layers: int = 1) -> None:
        super().__init__()
        self.n_inputs = n_inputs
        self.n_outputs = n_outputs
        self.hidden = hidden
        self.n_layers = n_layers
        require_integer("n_inputs", n_inputs, 1)
        require_integer("n_outputs", n_outputs, 1)
        require_integer("hidden", hidden, 1, MAX_UNITS)
        require_integer("n_layers", n_layers, 1, MAX_LAYERS)
        require_weights("The GRU", 3 * hidden * (n_inputs + (2 * n_layers - 1) * hidden))
        self.recurrent = nn.GRU(n_inputs, hidden, n_layers, batch_first=True)
        self.head = nn.Linear(hidden, n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Give the output after each sequence's last window.

        Args:
            x: (batch, context, n_inputs), oldest first.
        """
        if x.ndim != 3 or x.shape[-1] != self.n_inputs:
            raise InputError(
                f"x must have shape (batch, context, {self.n_inputs}), got {tuple(x.shape)}. "
                "A GRU needs features, and a context of several windows."
            )
        return self.head(self.recurrent(x.to(self.head.weight.dtype))[0][:, -1])


class ConvNet(nn.Module):
    """Learnt filters over standardised raw EEG, then the power, PE and TESPAR of each one's output.

    (batch, n_chans, n_times) -> (batch, n_outputs). Given (batch, context, n_chans, n_times), it averages those
    measures over the windows.

    Args:
        n_chans: The channels of a window.
        n_outputs: The numbers that each row gets.
        n_filters: How many filters are learnt.
        kernel_size: The length of each filter, in samples.
        hidden: The units of the layer between the measures and the outputs.

    Example:
        >>> ConvNet(n_chans=1, n_outputs=2)(torch.randn(8, 1, 250)).shape
        torch.Size([8, 2])
    """

    extra_repr = arguments

    def __init__(
        self, n_chans: int, n_outputs: int = 1, n_filters: int = 8, kernel_size: int = 15, hidden: int = 32
    ) -> None:
        super().__init__()
        self.n_chans = n_chans
        self.n_outputs = n_outputs
        self.n_filters = n_filters
        self.kernel_size = kernel_size
        self.hidden = hidden
        for name in ("n_chans", "n_outputs", "n_filters", "kernel_size", "hidden"):
            require_integer(name, getattr(self, name), 1, MAX_UNITS)
        width = n_filters * (2 + _N_SYMBOLS)
        require_weights("The network", n_chans * n_filters * kernel_size + width * hidden)
        self.filters = nn.Conv1d(n_chans, n_filters, kernel_size, bias=False)
        self.pe = PermutationEntropy(mode="straight_through", temperature=_TEMPERATURE)
        self.tespar = Tespar(_LONGEST_EPOCH, _N_SYMBOLS, mode="straight_through", temperature=_TEMPERATURE)
        self.head = nn.Sequential(
            nn.BatchNorm1d(width), nn.Linear(width, hidden), nn.SiLU(), nn.Linear(hidden, n_outputs)
        )

    def forward(self, x: Tensor) -> Tensor:
        """Give each row's outputs.

        Args:
            x: Standardised EEG, (batch, n_chans, n_times) or (batch, context, n_chans, n_times).
        """
        if x.ndim not in (3, 4) or x.shape[-2] != self.n_chans:
            raise InputError(
                f"x must have shape (batch, {self.n_chans}, n_times), got {tuple(x.shape)}. "
                "A ConvNet takes raw windows, not features."
            )
        windows = x.flatten(0, -3).to(self.filters.weight.dtype)
        bands = self.filters(windows - windows.mean(-1, keepdim=True))
        log_power = (bands.square().mean(-1) + 1e-6).log()
        measures = torch.cat([log_power, self.pe(bands), self.tespar(bands).flatten(1)], 1)
        return self.head(measures.unflatten(0, (-1, x.shape[1])).mean(1) if x.ndim == 4 else measures)
