"""What the views of one data set share: its surveys, its tables, and the processes that compute them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from weakref import WeakValueDictionary

from doa_torch.datamodules.cache import Cache
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.cohort import Cohort, survey_cohort
from doa_torch.datamodules.table import CachedTable
from doa_torch.datasets.dataset import DataSet
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.plain import as_plain
from doa_torch.targets.copies import Copies


@dataclass(eq=False)
class Store:
    """Each cohort and table is made once, and a table lives as long as a view uses it.

    `checksums` has the files' SHA-256, if its owner watches them for changes. They are then hashed only once.
    """

    dataset: DataSet
    cache: Cache
    memory_mb: float
    on_bad_file: str
    cluster: Cluster = field(default_factory=Cluster)
    checksums: dict[Path, str] | None = None

    def __post_init__(self) -> None:
        self._cohorts: dict[tuple[str, ...], Cohort] = {}
        self._tables = WeakValueDictionary[str, CachedTable]()

    def __reduce__(self) -> tuple[object, ...]:
        """For a process that is spawned. It finds the work in the cache."""
        return Store, (self.dataset, self.cache, self.memory_mb, self.on_bad_file, self.cluster)

    @property
    def has_tables(self) -> bool:
        return bool(self._tables)

    def cohort(self, columns: Sequence[str]) -> Cohort:
        """The recordings, with these columns of their label files."""
        key = tuple(columns)
        if key not in self._cohorts:
            self._cohorts[key] = survey_cohort(
                self.dataset, list(key), self.cache, self.cluster, self.on_bad_file, self.checksums
            )
        return self._cohorts[key]

    def table(
        self, cohort: Cohort, pipeline: Pipeline, copies: Copies, hours: float, unlabelled: range
    ) -> CachedTable:
        """The arguments are those of `CachedTable`."""
        # A user's layer may differ from another with the same recipe.
        layers = None if pipeline.follows_from_recipe else [id(layer) for layer in pipeline.given]
        key = repr([id(cohort), as_plain(pipeline.recipe), layers, copies, hours, unlabelled])
        if (table := self._tables.get(key)) is None:
            table = CachedTable(
                cohort, pipeline, self.cache, self.cluster, self.memory_mb, copies, hours, unlabelled
            )
            self._tables[key] = table
        return table
