"""A recipe's filters and feature layers, as one module."""

import math
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.functional.spectrum import Spectrum
from doa_torch.nn.spectral import OfSpectrum
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.specs import Trusted, build, is_ours


def _block_name(block: Mapping[str, int]) -> str:
    """Such as median7_mean20."""
    words = [f"{key}{block[key]}" for key in ("median", "mean") if key in block]
    if block.get("spread"):
        words.append("spread")
    return "_".join(words) or "now"


def _with_one_value_axis(values: Tensor) -> Tensor:
    """(n, n_regions, ...) -> (n, n_regions, n_values)"""
    if values.ndim == 2:
        return values[..., None]
    return values.flatten(2)


class _Layers(nn.ModuleDict):
    """Layers under any names. A plain ModuleDict would refuse one that is also its attribute, such as "values"."""

    def __setitem__(self, name: str, layer: nn.Module) -> None:
        self._modules[name] = layer


class Pipeline(nn.Module):
    """Windows (..., n_regions, size) -> (..., n_features), or the windows themselves if the recipe has no features.

    `given` holds layers that are ready made. A `Stream` runs the pipeline along a signal.
    """

    def __init__(
        self, recipe: Recipe, trusted: Trusted | None = None, given: Mapping[str, nn.Module] | None = None
    ) -> None:
        super().__init__()
        given = given or {}
        self.recipe = recipe
        self.trusted = dict(trusted or {})
        self.given = list(given.values())
        self.filters = nn.ModuleList(recipe.band_filters())
        self.layers = _Layers()
        for name, spec in recipe.features.items():
            layer = given[name] if name in given else build(spec, self.trusted, sfreq=recipe.sfreq)
            self.layers[name] = layer
        self.learning = [
            name for name, spec in recipe.features.items() if spec.get("learn") and name not in given
        ]
        self.foreign = {name for name, spec in recipe.features.items() if not is_ours(spec["_target_"])}
        # A layer that learns, or that the user made, may change without its spec changing.
        self.follows_from_recipe = not (self.learning or self.foreign or given)
        self.names = [column for name in self.layers for column in self._columns(name)]
        self.eval()

    def _columns(self, name: str) -> list[str]:
        recipe = self.recipe
        layer = self.layers[name]
        probe = torch.arange(2.0 * recipe.size).view(2, 1, -1).square().sin()
        where = f"features.{name} on windows of {recipe.length_s:g} s at {recipe.sfreq:g} Hz"
        try:
            with torch.no_grad():
                values = layer.eval()(probe.to(next(layer.parameters(), probe).device))
            shape = tuple(values.shape)
        except Exception as error:
            cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            raise InputError(f"{where}: {cause}") from error
        if shape[:2] != (2, 1):
            raise InputError(
                f"{where} must map (..., n_times) to (...) or (..., n_values), but gave {shape} for "
                f"{tuple(probe.shape)}. Work along the last axis."
            )
        width = values[0].numel()
        numbers = range(width) if width > 1 else ()
        parts = getattr(layer, "output_names", numbers)
        if not parts:
            return [name]
        return [f"{name}_{part}" for part in parts]

    @property
    def window_shape(self) -> tuple[int, ...]:
        """The shape of one window's inputs: smoothed features, or raw regions."""
        n_regions = len(self.recipe.region_names)
        if not self.layers:
            return n_regions, self.recipe.size
        return (len(self.recipe.smoothing) * n_regions * len(self.names),)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one row of a model's inputs."""
        if self.recipe.context:
            return self.recipe.context, *self.window_shape
        return self.window_shape

    @property
    def input_names(self) -> list[str]:
        """The names along the last axis of a model's inputs, or for raw windows those of their channels."""
        regions = self.recipe.region_names
        if not self.layers:
            return regions
        names = self.names
        if len(regions) != 1:
            names = [f"{region}_{name}" for region in regions for name in names]
        if len(self.recipe.smoothing) == 1:
            return names
        return [f"{name}_{_block_name(block)}" for block in self.recipe.smoothing for name in names]

    @cached_property
    def lead_in_s(self) -> float:
        """When the first clean window can end, once the filters have settled."""
        recipe = self.recipe
        judging = [replace(recipe, filter=stage.own_filter) for stage in recipe.stages if stage.own_filter]
        bands = [band for seen in (recipe, *judging) for band in seen.band_filters()]
        earliest = 0.0
        if "settling" in recipe.reject:
            earliest = math.ceil(max((band.settling_s for band in bands), default=0)) * recipe.sfreq
        earliest += recipe.size * (1 - recipe.tolerance)
        n_before = max(0, math.ceil((earliest - recipe.first_end) / recipe.step - 1e-9))
        return (recipe.first_end + n_before * recipe.step) / recipe.sfreq

    def as_fitted(self) -> "Pipeline":
        """A copy whose layers learn nothing more."""
        fitted = deepcopy(self).float()
        fitted.learning = []
        fitted.given = list(fitted.layers.values())
        return fitted

    def fit(self, batches: Callable[[], Iterable[Tensor]]) -> None:
        """Let the layers that learn, such as an alphabet, see the training windows."""
        for name in self.learning:
            self.layers[name].fit(batches())  # type: ignore[operator]

    def _measure(self, name: str, windows: Tensor) -> Tensor:
        """(n, n_regions, size) -> (n, n_regions, n_values)"""
        layer = self.layers[name]
        if name not in self.foreign and not windows.requires_grad:
            return _with_one_value_axis(layer(windows))
        # A user's layer need not cope with NaN or an empty batch, and a NaN would spoil every gradient.
        if windows.shape[0]:
            signal = windows.nan_to_num()
        else:
            signal = windows.new_ones(1, *windows.shape[1:])
        if name in self.foreign:
            signal = signal.to(next(layer.parameters(), signal.new_zeros((), dtype=torch.float32)).dtype)
        values = layer(signal)[: windows.shape[0]].to(windows.dtype)
        return _with_one_value_axis(values).masked_fill(windows.isnan().any(-1, keepdim=True), torch.nan)

    def forward(self, windows: Tensor, shared: Spectrum | None = None) -> Tensor:
        """`shared` is the windows' spectrum, if that is already known."""
        if not self.layers:
            return windows
        # float64 keeps the last digits of a live reading from depending on the batch that it came in.
        signal = windows.double() if self.recipe.continuous else windows
        rows = signal[None].flatten(0, -3)
        values = []
        for name, layer in self.layers.items():
            if (
                isinstance(layer, OfSpectrum)
                and shared
                and layer.sfreq == self.recipe.sfreq
                and name not in self.foreign
            ):
                values.append(layer.from_spectrum(shared).reshape(*rows.shape[:2], -1))
            else:
                values.append(self._measure(name, rows))
        joined = torch.cat(values, -1).flatten(1).float()
        return joined.view(*windows.shape[:-2], joined.shape[-1])
