"""The base of a data set class of your own, for a layout or a format that ours do not read."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from doa_torch.datasets.dataset import Case, DataSet
from doa_torch.datasets.in_memory import InMemory
from doa_torch.errors import InputError
from doa_torch.io.labels import Labels
from doa_torch.io.recording import Recording
from doa_torch.storage import is_plain
from doa_torch.users_code import code_digest


class Custom(DataSet):
    """Recordings that your own code reads, each when it is needed. A subclass defines `read` and `files`.

    What is computed from a recording is cached until its files, your code or the object's plain attributes change.
    So set your attributes before you call this constructor.

    Args:
        names: The recordings' names.
        subjects: Whose each one is. By default, each is a subject of its own.
        columns: For each recording, what a manifest's further columns would hold, such as {"site": "north"}.
        name: What reports call the set. By default it is the class's name.
        simulated: Whether the EEG is simulated. Scores are then marked.
        credit: Whom to cite for the data.

    Example:
        >>> import numpy as np
        >>> from doa_torch import Recording
        >>> class Arrays(Custom):
        ...     def __init__(self, root):
        ...         self.root = Path(root)
        ...         super().__init__(sorted(path.stem for path in self.root.glob("*.npy")))
        ...
        ...     def files(self, name):
        ...         return [self.root / f"{name}.npy", self.root / f"{name}.csv"]
        ...
        ...     def read(self, name):
        ...         import pandas as pd
        ...         eeg, labels = self.files(name)
        ...         return Recording(np.load(eeg), 125), pd.read_csv(labels)
    """

    def __init__(
        self,
        names: Sequence[str],
        subjects: Sequence[str] | None = None,
        columns: Sequence[Mapping[str, Any]] | None = None,
        *,
        name: str | None = None,
        simulated: bool = False,
        credit: str = "",
    ) -> None:
        if not len(names):
            raise InputError(f"{type(self).__name__} has found no recordings. Check its folder.")
        attributes = {key: value for key, value in self.__dict__.items() if is_plain(value)}
        settings = {"code": code_digest(type(self)), "attributes": attributes}
        described = zip(names, subjects or names, columns or [{}] * len(names), strict=True)
        cases = [
            Case(
                str(subject),
                str(key),
                partial(self._load, key),
                settings | {"name": str(key)},
                partial(self._paths, key),
                {heading: str(cell) for heading, cell in cells.items()},
            )
            for key, subject, cells in described
        ]
        super().__init__(name or type(self).__name__, cases, simulated, credit)

    def read(self, name: str) -> tuple[Any, Any]:
        """Read one recording.

        Args:
            name: One of `names`.

        Returns:
            A `Recording` or an `mne.io.Raw`, and a table with the columns of a label file, or None.
        """
        raise NotImplementedError

    def files(self, name: str) -> Sequence[str | Path]:
        """The files that `read` reads for a recording.

        Args:
            name: One of `names`.
        """
        raise NotImplementedError

    def _paths(self, name: str) -> list[Path]:
        return [Path(file) for file in self.files(name)]

    def _load(self, name: str, columns: Collection[str] = ()) -> tuple[Recording, Labels]:
        recording, table = self.read(name)
        return InMemory({name: recording}, [table])[0].load(columns)
