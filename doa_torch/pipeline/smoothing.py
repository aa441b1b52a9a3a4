"""From each window's features to a model's inputs: trailing summaries, and the windows before it."""

from dataclasses import replace

import torch
from torch import Tensor

from doa_torch.functional.summaries import trailing_summaries
from doa_torch.functional.windowing import latest_places
from doa_torch.pipeline.recipe import Recipe


class Smoother:
    """Trailing medians, means and spreads that skip faulty windows, and hold their value through them.

    Raw windows are not smoothed, but a faulty one gives way to the last clean one.
    """

    def __init__(self, recipe: Recipe, n_blocks: int = 0) -> None:
        """`n_blocks` keeps only the recipe's first blocks."""
        if n_blocks:
            recipe = replace(recipe, smoothing=recipe.smoothing[:n_blocks])
        self.n_past = recipe.n_past
        self.recipe = recipe
        self.blocks = [
            (block.get("median", 1), block.get("mean", 1), bool(block.get("spread")))
            for block in recipe.smoothing
        ]
        self.past: Tensor | None = None
        self.last: Tensor | None = None

    def push(self, values: Tensor, faulty: Tensor) -> Tensor:
        """(..., n, n_features) -> (..., n, n_blocks * n_features), or (..., n, n_regions, size) -> the same."""
        if not self.recipe.features:
            return self._bridged(values.flatten(-2), faulty).unflatten(-1, values.shape[-2:])
        n_new = values.shape[-2]
        if not n_new:
            return torch.cat([values] * len(self.blocks), -1)
        rows = values.masked_fill(faulty[..., None], torch.nan)
        if self.past is not None:
            rows = torch.cat([self.past, rows], -2)
        self.past = rows[..., max(0, rows.shape[-2] - self.n_past) :, :].clone()
        if self.last is None:
            self.last = rows.new_full((*rows.shape[:-2], 1, len(self.blocks) * rows.shape[-1]), torch.nan)
        smoothed = trailing_summaries(rows, self.blocks, self.last, n_new)
        self.last = smoothed[..., -1:, :].clone()
        return smoothed

    def _bridged(self, rows: Tensor, faulty: Tensor) -> Tensor:
        if self.last is None:
            self.last = rows.new_full((*rows.shape[:-2], 1, rows.shape[-1]), torch.nan)
        joined = torch.cat([self.last, rows], -2)
        held = joined.gather(-2, latest_places(~faulty)[..., None].expand(rows.shape))
        if rows.shape[-2]:
            self.last = held[..., -1:, :].clone()
        return held


class Context:
    """Each row with those before it, oldest first. The first clean window stands in for any earlier ones."""

    def __init__(self, length: int, n_axes: int) -> None:
        self.length = length
        self.n_axes = n_axes
        self.past: Tensor | None = None

    def __call__(self, inputs: Tensor) -> Tensor:
        """(..., n, *shape) -> (..., n, length, *shape), where `shape` has `n_axes`."""
        rows = inputs.flatten(-self.n_axes)
        n_rows, width = rows.shape[-2:]
        if self.past is None:
            self.past = rows.new_full((*rows.shape[:-2], self.length - 1, width), torch.nan)
        joined = torch.cat([self.past, rows], -2)
        self.past = joined[..., n_rows:, :].clone()
        first_clean = joined.isnan().all(-1).sum(-1)[..., None, None]  # faults are bridged from then on
        starts = torch.arange(n_rows, device=rows.device)[:, None]
        places = starts + torch.arange(self.length, device=rows.device)
        places = torch.maximum(places, first_clean).minimum(places[:, -1:]).flatten(-2)
        gathered = joined.gather(-2, places[..., None].expand(*places.shape, width))
        return gathered.view(*rows.shape[:-1], self.length, *inputs.shape[-self.n_axes :])
