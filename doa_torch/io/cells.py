"""A column of labels as arrays, since a track such as a drug's concentration has a cell for every second."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from doa_torch.io.recording import Annotation


class Cells(Sequence[Annotation]):
    """It reads as a list of annotations. `words` has each distinct text, sorted, and `codes` counts in them."""

    def __init__(
        self, onset_s: np.ndarray, duration_s: np.ndarray, codes: np.ndarray, words: Sequence[str]
    ) -> None:
        self.onset_s = onset_s
        # A track's cells have no length, and those zeros need no memory.
        self.duration_s = duration_s if duration_s.any() else np.broadcast_to(0.0, len(onset_s))
        self.codes = codes
        self.words = list(map(sys.intern, words))  # recordings share most of theirs

    @classmethod
    def of(cls, cells: Sequence[Annotation]) -> "Cells":
        if isinstance(cells, Cells):
            return cells
        words = sorted({str(cell.text) for cell in cells})
        places = {word: place for place, word in enumerate(words)}
        return cls(
            np.array([cell.onset_s for cell in cells], float),
            np.array([cell.duration_s for cell in cells], float),
            np.array([places[cell.text] for cell in cells], np.int32),
            words,
        )

    def in_order(self) -> "Cells":
        """As `sorted` would put the annotations."""
        order = np.lexsort((self.codes, self.duration_s, self.onset_s))
        return Cells(self.onset_s[order], self.duration_s[order], self.codes[order], self.words)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return list(self)[place]
        return Annotation(
            float(self.onset_s[place]), float(self.duration_s[place]), self.words[self.codes[place]]
        )

    def __iter__(self) -> Iterator[Annotation]:
        texts = [self.words[code] for code in self.codes.tolist()]
        return map(Annotation, self.onset_s.tolist(), self.duration_s.tolist(), texts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)
