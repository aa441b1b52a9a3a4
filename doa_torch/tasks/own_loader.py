"""A loader of the user's own: its batches as dicts, a sample of them to learn from, and bagging without a table."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor

from doa_torch.datamodules.loading import Batch
from doa_torch.errors import InputError

_SAMPLED_BATCHES = 200
_PRIME = 2**31 - 1
_POISSON_BOUNDS = (0.3679, 0.7358, 0.9197, 0.9810, 0.9963)  # the chance of at most 0, 1, ... at a mean of 1


def as_dict(batch: Any) -> Batch:
    """A loader may give a dict, (x, y), or x alone."""
    if isinstance(batch, Mapping):
        return dict(batch)
    if isinstance(batch, list | tuple):
        return dict(zip("xy", batch))
    return {"x": batch}


def source_of(trainer: Trainer) -> Any:
    """Lightning's record of where this stage's batches come from: its `instance`, and its `dataloader()`.

    `trainer.datamodule` may be left over from an earlier call, and `trainer.train_dataloader` is set too late.
    """
    loops = {"fit": "fit_loop", "validate": "validate_loop", "test": "test_loop", "predict": "predict_loop"}
    return getattr(trainer, loops[trainer.state.fn])._data_source  # type: ignore[index]  # noqa: SLF001


def first_rows(loader: Any, trainer: Trainer) -> Batch:
    """Its first batches as one, which stands for the training data. Every process gets the first one's."""
    batches = [as_dict(batch) for batch in islice(loader, _SAMPLED_BATCHES)]
    if not batches or "y" not in batches[0]:
        raise InputError("The training loader must give batches (x, y), or dicts with x and y.")
    keys = [key for key in ("x", "y", "covariates") if isinstance(batches[0].get(key), Tensor)]
    rows = trainer.strategy.broadcast(
        {key: torch.cat([batch[key].cpu() for batch in batches]) for key in keys}
    )
    if not rows["y"].isfinite().any():
        raise InputError(f"The loader's first {len(batches)} batches have no label. Shuffle it, or check y.")
    return rows


def bootstrap_counts(x: Tensor, n_members: int) -> Tensor:
    """(n_members, batch): how often each member's bootstrap draw holds each row, the same in every epoch.

    A loader's rows cannot be listed and drawn. Such counts follow Poisson's law, so a hash of the row's values and
    the member gives them.
    """
    fingerprints = x.reshape(len(x), -1).float().contiguous().view(torch.int32).sum(1)
    mixed = (fingerprints + torch.arange(n_members, device=x.device)[:, None] * 104_729) % _PRIME
    for _ in range(3):
        mixed = (mixed * mixed + 48_271 * mixed + 12_345) % _PRIME
    return torch.stack([mixed > bound * _PRIME for bound in _POISSON_BOUNDS]).sum(0).float()
