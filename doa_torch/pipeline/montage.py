"""Which of a recording's channels feed each of a recipe's regions."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from doa_torch import functional as F
from doa_torch.errors import InputError, some_of
from doa_torch.io.electrodes import most_frontal, sites_of


def membership(
    regions: dict[str, list[str]] | None, ch_names: Sequence[str], sites: Sequence[str], bads: Collection[str]
) -> Tensor:
    """Boolean (n_regions, n_chans). A region without a good channel has an empty row."""
    good = [number for number, name in enumerate(ch_names) if name not in bads]
    if not good:
        raise InputError("every channel is marked as bad. Keep at least one.")
    if regions is None:
        return torch.arange(len(ch_names))[None] == most_frontal(ch_names, sites, good)[0]
    wanted = [{*members, *sites_of(members)} - {""} for members in regions.values()]
    rows = torch.tensor(
        [
            [n in good and bool({ch_names[n], sites[n]} & names) for n in range(len(ch_names))]
            for names in wanted
        ]
    )
    if not rows.any():
        raise InputError(
            f"none of its good channels ({some_of(ch_names)}) lies in the regions {', '.join(regions)}. "
            "Give them 10-20 names, or use a model trained with regions=frontal."
        )
    return rows


class Montage:
    """Averages each region's channels. A region that has none is left out of the front end, and is NaN after it."""

    def __init__(self, membership: Tensor, device: torch.device | str = "cpu") -> None:
        is_present = membership.any(-1)
        present = membership[is_present]
        self.membership = present.to(device)
        self.places = (is_present.cumsum(0) - 1).clamp_min(0).to(device)  # of each region among those present
        self.absent: Tensor | None = None
        if not is_present.all():
            self.absent = ~is_present[:, None].to(device)
        self.picks: Tensor | None = None  # each region's channel, if none has several
        if present.sum() == len(present):
            self.picks = present.int().argmax(-1).to(device)

    def average(self, chunk: Tensor) -> Tensor:
        """(..., n_chans, n_times) -> (..., n_present, n_times)"""
        if self.picks is None:
            return F.region_average(chunk, self.membership)
        if chunk.shape[-2] == len(self.picks) == 1:
            return chunk
        return chunk.index_select(-2, self.picks)

    def with_absent(self, windows: Tensor) -> Tensor:
        """(..., n_present, size) -> (..., n_regions, size)"""
        if self.absent is None:
            return windows
        return windows.index_select(-2, self.places).masked_fill(self.absent, torch.nan)
