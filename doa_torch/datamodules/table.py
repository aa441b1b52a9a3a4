"""A cohort's windows as one table: on the device if it is small, and read from the cache if not.

The entries lie end to end, and a window's *position* is its row in the whole.
"""

import math
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

import numpy as np
import safetensors
import torch
from torch import Tensor

from doa_torch.datamodules.cache import Cache
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.cohort import Cohort
from doa_torch.datamodules.entries import UNLABELLED, EntryMaker, EntrySource, sources_of
from doa_torch.datamodules.heap import trim_heap
from doa_torch.errors import InputError
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.smoothing import Smoother
from doa_torch.pipeline.stream import Inputs
from doa_torch.targets.copies import Copies
from doa_torch.targets.rows import grouped

_SHARE_OF_A_FOLD = 1 / 16  # of the memory, as the tables of many folds live at once
_SHARE_OF_A_DEVICE = 1 / 3  # of its memory: for the table, and as much again for the members in training
_WORKING_MB = 256  # on a CPU more would fall out of its cache, and gain nothing


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each window lies. The recordings come first, so an original's entry is its case."""

    sources: list[EntrySource]
    quality: list[np.ndarray]  # of each entry's windows

    @cached_property
    def offsets(self) -> np.ndarray:
        """Each entry's first position, and the table's length."""
        return np.cumsum([0, *map(len, self.quality)])

    @cached_property
    def case_of_entry(self) -> np.ndarray:
        return np.array([source.case for source in self.sources])

    @cached_property
    def versions(self) -> np.ndarray:
        """(n_cases, n_versions): the entries of a recording and its copies, repeated where it has fewer."""
        entries = [places for case, places in grouped(self.case_of_entry) if case != UNLABELLED]
        return np.stack([np.resize(places, max(map(len, entries))) for places in entries])

    @cached_property
    def first_clean(self) -> np.ndarray:
        """Each entry's first clean window."""
        return np.array([np.argmax(np.append(quality, 0) == 0) for quality in self.quality])

    @cached_property
    def is_clean(self) -> np.ndarray:
        """Of each position."""
        return np.concatenate(self.quality) == 0

    def context_of(self, positions: np.ndarray, context: int) -> tuple[np.ndarray, np.ndarray]:
        """The last positions up to each of these, (..., context), and which of them are no padding."""
        entry, _ = self.locate(positions)
        # As in `smoothing.Context`, the first clean window stands in for any earlier ones.
        earliest = np.minimum(self.offsets[entry] + self.first_clean[entry], positions)[..., None]
        spans = positions[..., None] + np.arange(1 - context, 1)
        return np.maximum(spans, earliest), spans >= earliest

    @property
    def unlabelled(self) -> list[np.ndarray]:
        """The positions of the clean windows of each unlabelled signal, by its number."""
        entries = {
            source.copy: entry for entry, source in enumerate(self.sources) if source.case == UNLABELLED
        }
        clean = [np.arange(0)] * (max(entries, default=-1) + 1)
        for number, entry in entries.items():
            clean[number] = self.offsets[entry] + np.flatnonzero(self.quality[entry] == 0)
        return clean

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entry of each position, and the window within it."""
        entry = np.searchsorted(self.offsets, positions, "right") - 1
        return entry, positions - self.offsets[entry]

    def in_copies(self, positions: np.ndarray, copy_numbers: np.ndarray) -> np.ndarray:
        """The same moments in copies of their recordings. A window that is no original stays as it is."""
        n_cases, n_versions = self.versions.shape
        if n_versions == 1:
            return positions
        entry, window = self.locate(positions)
        copy = self.versions[entry.clip(max=n_cases - 1), copy_numbers % n_versions]
        # A copy may be a window shorter.
        varied = np.minimum(self.offsets[copy] + window, self.offsets[copy + 1] - 1)
        return np.where(entry < n_cases, varied, positions)


class Table:
    """`memory_mb` is what it may hold on the host, and `room_mb` what it may hold on its `device`."""

    pipeline: Pipeline
    layout: Layout
    device: torch.device
    memory_mb: float
    room_mb: float
    resident: Tensor | None = None

    @property
    def working_mb(self) -> float:
        """For the inputs and the parameters of the members that are trained at once."""
        if self.device.type == "cpu":
            return _WORKING_MB
        return min(max(_WORKING_MB, self.room_mb), 2**20)

    @property
    def working_scale(self) -> int:
        """How many times the work that suits a CPU's cache goes into one call. A device pays for each launch."""
        return min(int(self.working_mb // _WORKING_MB), 32)

    def inputs(self, entry: int) -> Tensor:
        """Each of its windows' smoothed features, or the windows themselves."""
        raise NotImplementedError

    def measured(self, entry: int) -> Inputs:
        """Each of its windows' own features, as a `Stream` gives them."""
        raise NotImplementedError

    def windows(self, positions: np.ndarray, width: int | None = None) -> Tensor:
        """The inputs of single windows, in the order given. With `width`, only so many of the first features."""
        if self.resident is not None:
            return self.resident[..., :width].index_select(0, _index(positions, self.device))
        entries, windows = self.layout.locate(positions)
        taken: Tensor | None = None
        for entry, places in grouped(entries):
            inputs = self.inputs(entry)[..., :width]
            if taken is None:
                taken = inputs.new_empty(len(positions), *inputs.shape[1:])
            wanted = inputs.index_select(0, _index(windows[places], inputs.device))
            taken.index_copy_(0, _index(places, inputs.device), wanted)
        if taken is None:
            return torch.zeros(0, *self.pipeline.window_shape)[..., :width]
        return taken

    def take(self, positions: np.ndarray) -> Tensor:
        """A model's inputs for the rows that end at these windows."""
        if not (context := self.pipeline.recipe.context):
            return self.windows(positions)
        spans, _ = self.layout.context_of(positions, context)
        return self.windows(spans.ravel()).unflatten(0, spans.shape)


class CachedTable(Table):
    """The cache's entries. `hours` of them are `copies`, and those of their signals that `unlabelled` lists."""

    def __init__(
        self,
        cohort: Cohort,
        pipeline: Pipeline,
        cache: Cache,
        cluster: Cluster,
        memory_mb: float,
        copies: Copies,
        hours: float,
        unlabelled: range,
    ) -> None:
        self.pipeline = deepcopy(pipeline).to(cluster.device)
        self.copies = copies
        self.given = pipeline.given  # the store knows them by their ids, which must stay theirs
        self.device = cluster.device
        self.memory_mb = memory_mb
        self.room_mb = memory_mb and max(memory_mb, _SHARE_OF_A_DEVICE * cluster.device_memory_mb())
        self.holds_features = pipeline.follows_from_recipe
        self._last_fitted: tuple[bytes, Table] | None = None
        maker = EntryMaker(cohort, self.pipeline, copies, self.device)
        sources = sources_of(cohort, copies, hours)
        sources += [EntrySource(UNLABELLED, number) for number in unlabelled]

        groups = maker.groups(sources)
        found = cluster.share(partial(maker.qualities, cache=cache), groups, "Computing features")
        quality_of = dict(zip(chain(*groups), chain(*found)))
        self.layout = Layout(sources, [quality_of[source] for source in sources])
        self.paths = [cache.path(maker.key(source)) for source in sources]
        if not all(path.exists() for path in self.paths):
            raise InputError(
                f"This process does not see all of the cache {cache.folder}. Put cache.dir on a shared disk."
            )
        if sum(path.stat().st_size for path in self.paths) <= self.room_mb * 2**20:
            self.resident = self._uploaded()

    def _uploaded(self) -> Tensor:
        """The host holds no more than `memory_mb` of it at a time."""
        offsets = self.layout.offsets
        shape = self.inputs(0).shape[1:]
        if self.device.type == "cpu":  # NumPy asks for huge pages, in which random rows are found sooner
            whole = torch.from_numpy(np.empty((offsets[-1], *shape), np.float32))
        else:
            whole = torch.empty(offsets[-1], *shape, device=self.device)
        rows_at_once = min(self.memory_mb, 2**20) * 2**20 / 4 / shape.numel()
        for _, entries in grouped(offsets[:-1] // max(1, int(rows_at_once))):
            start = offsets[entries[0]]
            place = whole[start : offsets[entries[-1] + 1]]
            staged = place if self.device.type == "cpu" else torch.empty(place.shape)
            for entry in entries:
                staged[offsets[entry] - start : offsets[entry + 1] - start] = self.inputs(entry)
            place.copy_(staged)
        return whole

    def measured(self, entry: int) -> Inputs:
        if self.holds_features and self.pipeline.layers:
            values = _mapped(self.paths[entry], "measured")
        else:
            values = self.inputs(entry)
        quality = torch.from_numpy(self.layout.quality[entry]).long()
        signs = _mapped(self.paths[entry], "signs")
        time_s = self.pipeline.recipe.times(len(values))
        return Inputs(values.to(self.device), quality.to(self.device), signs.to(self.device), time_s)

    def signs(self, positions: np.ndarray) -> Tensor:
        """What the stages have noted of these windows, on the CPU."""
        entries, windows = self.layout.locate(positions)
        signs = torch.empty(len(positions), sum(stage.n_signs for stage in self.pipeline.recipe.stages))
        for entry, places in grouped(entries):
            signs[places] = _mapped(self.paths[entry], "signs")[windows[places]].float()
        return signs

    def inputs(self, entry: int) -> Tensor:
        if self.resident is not None:
            return self.resident[self.layout.offsets[entry] : self.layout.offsets[entry + 1]]
        trim_heap()  # callers read one recording after another
        return _mapped(self.paths[entry], "inputs")

    def fitted(self, positions: np.ndarray) -> Table:
        """The table of a fold that trains on these windows. Folds that follow on with the same ones share it."""
        if self.holds_features:
            return self
        key = positions.tobytes() if self.pipeline.learning else b""
        if self._last_fitted is None or self._last_fitted[0] != key:
            pipeline = deepcopy(self.pipeline)
            by_recording = [places for _, places in grouped(self.layout.locate(positions)[0])]
            pipeline.fit(lambda: (self.windows(positions[places]).to(self.device) for places in by_recording))
            self._last_fitted = key, MeasuredTable(self, pipeline)
        return self._last_fitted[1]


class MeasuredTable(Table):
    """Cached windows, measured as they are needed."""

    def __init__(self, cached: CachedTable, pipeline: Pipeline) -> None:
        self.cached = cached
        self.pipeline = pipeline
        self.layout = cached.layout
        self.device = cached.device
        self.memory_mb = cached.memory_mb
        self.room_mb = cached.room_mb
        self.kept: dict[int, Tensor] = {}
        self.size_mb = self.layout.offsets[-1] * math.prod(pipeline.window_shape) * 4 / 2**20
        self.is_small = self.size_mb <= self.room_mb * _SHARE_OF_A_FOLD

    @torch.no_grad()
    def inputs(self, entry: int) -> Tensor:
        if entry in self.kept:
            return self.kept[entry]
        faulty = torch.from_numpy(self.layout.quality[entry] > 0).to(self.device)
        features = self.pipeline(self.cached.inputs(entry).to(self.device))
        inputs = Smoother(self.pipeline.recipe).push(features, faulty)
        if self.is_small:
            self.kept[entry] = inputs
        return inputs

    def windows(self, positions: np.ndarray, width: int | None = None) -> Tensor:
        # To sort so many positions by entry would cost more than to hold the table.
        if self.is_small and len(positions) >= self.layout.offsets[-1]:
            self.hold()
        return super().windows(positions, width)

    @torch.no_grad()
    def measured(self, entry: int) -> Inputs:
        windows = self.cached.measured(entry)
        return windows._replace(values=self.pipeline(windows.values))

    def hold(self) -> None:
        """Measure everything now, if it fits in memory."""
        if self.resident is None and self.size_mb <= self.room_mb:
            self.resident = torch.cat([self.inputs(entry) for entry in range(len(self.layout.sources))])
            self.kept = dict(enumerate(self.resident.split(np.diff(self.layout.offsets).tolist())))


def _index(places: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(places).long().to(device, non_blocking=True)


def _mapped(path: Path, name: str) -> Tensor:
    try:
        with safetensors.safe_open(path, "pt") as file:
            return file.get_tensor(name)
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(
            f"The cache entry {path} vanished during the run. Start the run again to rebuild it."
        ) from error
