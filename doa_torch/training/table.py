"""A cohort's windows as one table, in memory if it is small and read from the cache if not."""

import zlib
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import safetensors
import torch
from torch import Tensor

from doa_torch.errors import InputError, notices_to
from doa_torch.pipeline.features import Features, Smoother, only_clean
from doa_torch.pipeline.frontend import Frontend, pieces
from doa_torch.pipeline.recipe import Recipe, Trusted, is_ours
from doa_torch.training.augment import RATES, varied_pieces
from doa_torch.training.cache import Cache, Entry
from doa_torch.training.cluster import Cluster
from doa_torch.training.cohort import Cohort
from doa_torch.training.heap import trim_heap

MAX_COPIES = 4


class Table:
    """An entry is one recording, or a varied copy of one: `entries[case, copy]` is its number.

    The cache holds nothing fitted. If a feature learns, it holds the filtered windows, and `Learnt` does the rest.
    """

    def __init__(
        self,
        cohort: Cohort,
        recipe: Recipe,
        trusted: Trusted,
        cache: Cache,
        cluster: Cluster,
        memory_mb: float,
        augment_hours: float = 0,
    ) -> None:
        self.cohort, self.recipe, self.device, self.memory_mb = cohort, recipe, cluster.device, memory_mb
        self.features = Features(recipe, trusted).to(cluster.device)
        # A user's own layer may change without its name changing, so what it gives is not cached.
        self.holds_windows = recipe.learns or not all(
            is_ours(spec["_target_"]) for spec in recipe.features.values()
        )
        self.stored = replace(recipe, features={}, smoothing=[{}]) if self.holds_windows else recipe

        jobs = [(case, 0) for case in range(len(cohort.cases))]
        hours = np.tile([survey.duration_s / 3600 for survey in cohort.surveys], MAX_COPIES).cumsum()
        jobs += [(n % len(jobs), 1 + n // len(jobs)) for n in range(int((hours <= augment_hours).sum()))]
        self.entries = np.tile(np.arange(len(cohort.cases))[:, None], (1, 1 + jobs[-1][1]))
        for number, job in enumerate(jobs):
            self.entries[job] = number

        def prepare(job: tuple[int, int]) -> np.ndarray:
            tensors, _ = cache.get(self._key(*job), lambda: self._compute(*job), only="quality")
            return tensors["quality"].numpy()

        self.quality = cluster.share(prepare, jobs, "Computing features")
        self.paths = [cache.path(self._key(*job)) for job in jobs]
        if not all(path.exists() for path in self.paths):
            raise InputError(
                f"This process does not see all of the cache {cache.folder}. Put cache.dir on a shared disk."
            )
        self.offsets = np.cumsum([0, *map(len, self.quality)])
        self.resident: Tensor | None = None
        self._last_learnt: tuple[bytes, Learnt] | None = None
        if sum(path.stat().st_size for path in self.paths) <= memory_mb * 2**20:
            self.resident = torch.cat([self.read(entry) for entry in range(len(jobs))])

    def _key(self, case: int, copy: int) -> object:
        recipe = asdict(self.stored)  # the order of its mappings is the order of the columns
        return [
            "features",
            self.cohort.surveys[case].key,
            recipe,
            list(recipe["features"]),
            self.recipe.region_names,
            copy,
        ]

    def _compute(self, case: int, copy: int) -> Entry:
        survey = self.cohort.surveys[case]
        with notices_to(lambda _: None):  # the survey has passed them on
            recording, _ = self.cohort.cases[case].load()
        sfreq, membership, chunks = recording.sfreq, survey.membership(self.recipe.regions), pieces(recording)
        if copy:
            rng = np.random.default_rng([zlib.crc32(recording.read(0, 1000).numpy().tobytes()), copy])
            sfreq = float(rng.choice(RATES))
            chunks = varied_pieces(recording, membership, survey.labels.bis, sfreq, rng)
            membership = torch.diag(membership.any(-1))
        smoother, parts = Smoother(self.stored), []
        for windows in Frontend(self.recipe, sfreq, membership, self.device).run(_joined(chunks)):
            signal = only_clean(windows.signal, windows.quality)
            inputs = signal if self.holds_windows else smoother.push(self.features(signal))
            parts.append((inputs.cpu(), windows.quality.cpu(), windows.signs.cpu()))
        return dict(zip(("inputs", "quality", "signs"), map(torch.cat, zip(*parts)))), {}

    def read(self, entry: int, name: str = "inputs") -> Tensor:
        trim_heap()  # callers read one recording after another
        if name == "inputs" and self.resident is not None:
            return self.resident[self.offsets[entry] : self.offsets[entry + 1]]
        return _mapped(self.paths[entry], name)

    def inputs(self, entry: int) -> Tensor:
        return self.read(entry)

    def learnt(self, entry: np.ndarray, window: np.ndarray) -> "Learnt":
        """Features fitted on these windows. Fits that follow each other on the very same windows share them."""
        key = entry.tobytes() + window.tobytes()
        if self._last_learnt is None or self._last_learnt[0] != key:
            self._last_learnt = key, Learnt(self, deepcopy(self.features), entry, window)
        return self._last_learnt[1]

    def take(self, entry: np.ndarray, window: np.ndarray) -> Tensor:
        """The inputs of the given windows, in their order. A varied copy may be a window shorter."""
        window = np.minimum(window, np.diff(self.offsets)[entry] - 1)
        if self.resident is not None:
            return self.resident.index_select(0, torch.from_numpy(self.offsets[entry] + window))
        return _gathered(self, entry, window)


class Learnt:
    """A table seen through the features that one split has fitted."""

    def __init__(self, table: Table, features: Features, entry: np.ndarray, window: np.ndarray) -> None:
        self.table, self.features, self.kept = table, features, dict[int, Tensor]()
        features.fit(lambda: (table.read(one)[window[at]].to(table.device) for one, at in by_entry(entry)))

    def inputs(self, entry: int) -> Tensor:
        if entry in self.kept:
            return self.kept[entry]
        inputs = (
            Smoother(self.table.recipe)
            .push(self.features(self.table.read(entry).to(self.table.device)))
            .cpu()
        )
        if self.table.offsets[-1] * inputs.shape[1] * 4 <= self.table.memory_mb * 2**20 / 16:
            self.kept[entry] = inputs
        return inputs

    def take(self, entry: np.ndarray, window: np.ndarray) -> Tensor:
        return _gathered(self, entry, np.minimum(window, np.diff(self.table.offsets)[entry] - 1))


def by_entry(entry: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct entry, and the places where it occurs."""
    order = np.argsort(entry, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(entry[order])) + 1):
        if len(places):
            yield int(entry[places[0]]), places


def _gathered(source: Table | Learnt, entry: np.ndarray, window: np.ndarray) -> Tensor:
    output = torch.empty(len(entry), *source.features.input_shape)
    for one, places in by_entry(entry):
        output[torch.from_numpy(places)] = source.inputs(one)[torch.from_numpy(window[places])]
    return output


def _joined(chunks: Iterator[Tensor], size: int = 2**18) -> Iterator[Tensor]:
    """Small chunks cost more in calls than in work."""
    waiting: list[Tensor] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(part.numel() for part in waiting) >= size:
            yield torch.cat(waiting, -1)
            waiting = []
    yield from waiting


def _mapped(path: Path, name: str) -> Tensor:
    try:
        with safetensors.safe_open(path, "pt") as file:
            return file.get_tensor(name)
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(
            f"The cache entry {path} vanished during the run. Start the run again to rebuild it."
        ) from error
