"""Which of a recording's channels feed each of a recipe's regions."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from doa_torch.data.electrodes import most_frontal, sites_of
from doa_torch.errors import InputError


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
            f"none of its good channels ({', '.join(ch_names)[:200]}) lies in the regions {', '.join(regions)}. "
            "Give them 10-20 names, or use a model trained with regions=frontal."
        )
    return rows
