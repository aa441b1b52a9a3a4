"""From windows to a model's inputs: measure each region, then smooth along the recording."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from doa_torch import functional as F
from doa_torch.errors import InputError
from doa_torch.functional.windowing import hold_last
from doa_torch.pipeline.recipe import Recipe, Trusted, build


def only_clean(signal: Tensor, quality: Tensor) -> Tensor:
    return signal.masked_fill((quality > 0)[:, None, None], torch.nan)


def _trailing_median(x: Tensor, n: int) -> Tensor:
    return pad(x, (n - 1, 0), value=torch.nan).unfold(-1, n, 1).nanmedian(-1).values if n > 1 else x


class Smoother:
    """Trailing medians, means and spreads that skip rejected windows, and hold their value through them."""

    def __init__(self, recipe: Recipe) -> None:
        self.blocks, self.n_past = recipe.smoothing, recipe.n_past
        self.past: Tensor | None = None
        self.last: Tensor | None = None

    def push(self, rows: Tensor) -> Tensor:
        """(n, n_features) -> (n, n_blocks * n_features). Raw windows pass unchanged."""
        if rows.ndim > 2 or not len(rows):
            return rows if rows.ndim > 2 else rows.repeat(1, len(self.blocks))
        series = rows.T.contiguous() if self.past is None else torch.cat([self.past, rows.T], -1)
        self.past = series[:, max(0, series.shape[-1] - self.n_past) :].clone()
        medians = {n: _trailing_median(series, n) for n in {block.get("median", 1) for block in self.blocks}}

        def summarise(block: dict[str, Any]) -> Tensor:
            median = medians[block.get("median", 1)]
            values = (series - median).abs() if block.get("spread") else median
            return F.trailing_mean(values, block["mean"]) if block.get("mean", 1) > 1 else values

        smoothed = torch.cat([summarise(block)[:, -len(rows) :] for block in self.blocks])
        smoothed = hold_last(
            smoothed, torch.full_like(smoothed[:, :1], torch.nan) if self.last is None else self.last
        )
        self.last = smoothed[:, -1:].clone()
        return smoothed.T


class Features(nn.Module):
    """Windows (n, n_regions, size) -> (n, n_features), or the windows themselves if the recipe has no features."""

    def __init__(self, recipe: Recipe, trusted: Trusted) -> None:
        super().__init__()
        self.recipe = recipe
        self.layers = nn.ModuleDict(
            {name: build(spec, trusted, sfreq=recipe.sfreq) for name, spec in recipe.features.items()}
        )
        self.names = []
        for name, layer in self.layers.items():
            try:
                width = layer(torch.zeros(1, recipe.size)).numel()
            except InputError as error:
                raise InputError(
                    f"features.{name} on windows of {recipe.length_s:g} s at {recipe.sfreq:g} Hz: {error}"
                ) from error
            parts = getattr(layer, "output_names", range(width) if width > 1 else None)
            self.names += [f"{name}_{part}" for part in parts] if parts else [name]

    @property
    def input_shape(self) -> tuple[int, ...]:
        n_regions = len(self.recipe.region_names)
        return (
            (len(self.recipe.smoothing) * n_regions * len(self.names),)
            if self.layers
            else (n_regions, self.recipe.size)
        )

    def fit(self, batches: Callable[[], Iterable[Tensor]]) -> None:
        """Let the layers that learn, such as an alphabet, see the training windows."""
        for name, layer in self.layers.items():
            if self.recipe.features[name].get("learn"):
                layer.fit(batches())  # type: ignore[operator]

    @torch.no_grad()
    def forward(self, windows: Tensor) -> Tensor:
        if not self.layers:
            return windows
        # float64 keeps the last digits of a live reading from depending on the batch that it came in.
        signal = windows.double().contiguous() if self.recipe.screen else windows
        values = [layer(signal) for layer in self.layers.values()]
        return (
            torch.cat([v[..., None] if v.ndim == 2 else v.flatten(2) for v in values], -1).flatten(1).float()
        )
