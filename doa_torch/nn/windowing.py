"""Windows, and averages over channels and over time, as layers."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from doa_torch import functional as F
from doa_torch.errors import InputError, require_integer
from doa_torch.nn.describe import arguments

REGIONS = {
    "LF": ("Fp1", "F7", "F3", "T3", "C3"),
    "RF": ("Fp2", "F8", "F4", "C4", "T4"),
    "LP": ("T5", "P3", "O1"),
    "RP": ("T6", "P4", "O2"),
    "Z": ("Fz", "Cz", "Pz"),
}


class Windows(nn.Module):
    """(..., n_times) -> (..., n_windows, size), in samples. See `functional.windows`.

    Args:
        size: The samples in a window.
        step: The samples from one window's start to the next. By default it is `size`.

    Example:
        >>> Windows(size=250, step=125)(torch.randn(19, 1000)).shape
        torch.Size([19, 7, 250])
    """

    extra_repr = arguments

    def __init__(self, size: int, step: int | None = None) -> None:
        super().__init__()
        self.size = size
        self.step = size if step is None else step
        require_integer("size", self.size, 1)
        require_integer("step", self.step, 1)

    def forward(self, x: Tensor) -> Tensor:
        """Cut a signal into windows.

        Args:
            x: The signal, (..., n_times), in any unit.
        """
        return F.windows(x, self.size, self.step)


class RegionAverage(nn.Module):
    """Mean of each region's good channels: (..., n_chans, n_times) -> (..., n_regions, n_times).

    A region with no good channel is dropped; `output_names` lists the rest.

    Args:
        ch_names: The names of the input's channels.
        regions: Maps each region's name to its channels. By default they are the five of Nicolaou et al., and a
            single channel is its own region.
        bads: The channels to leave out.

    Example:
        >>> RegionAverage(["Fp1", "F3", "O2", "Cz"], bads=["Cz"]).output_names
        ['LF', 'RP']
    """

    membership: Tensor

    def __init__(
        self,
        ch_names: Sequence[str],
        regions: Mapping[str, Sequence[str]] | None = None,
        bads: Sequence[str] = (),
    ) -> None:
        super().__init__()
        if regions is None:
            regions = {ch_names[0]: ch_names} if len(ch_names) == 1 else REGIONS
        rows = {
            region: [name in members and name not in bads for name in ch_names]
            for region, members in regions.items()
        }
        self.output_names = [region for region, row in rows.items() if any(row)]
        if not self.output_names:
            raise InputError(
                f"No good channel of {', '.join(ch_names)} lies in a region ({', '.join(regions)}). "
                "Use 10-20 names, or pass regions."
            )
        self.register_buffer("membership", torch.tensor([rows[region] for region in self.output_names]))

    def extra_repr(self) -> str:
        return f"n_chans={self.membership.shape[1]}, regions={self.output_names}"

    def forward(self, x: Tensor) -> Tensor:
        """Average the channels of each region.

        Args:
            x: (..., n_chans, n_times), in the order of `ch_names`.
        """
        return F.region_average(x, self.membership)


class TrailingMean(nn.Module):
    """Mean of the last `n` values: (..., n_steps) -> (..., n_steps). See `functional.trailing_mean`.

    Args:
        n: How many values each mean covers.

    Example:
        >>> TrailingMean(2)(torch.tensor([2.0, 4, 8]))
        tensor([2., 3., 6.])
    """

    extra_repr = arguments

    def __init__(self, n: int = 10) -> None:
        super().__init__()
        require_integer("n", n, 1)
        self.n = n

    def forward(self, x: Tensor) -> Tensor:
        """Give the mean up to each step.

        Args:
            x: Values in the order of time, (..., n_steps).
        """
        return F.trailing_mean(x, self.n)
