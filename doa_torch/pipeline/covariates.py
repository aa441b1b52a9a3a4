"""What a model is told beside the EEG: numbers and categories, constant or changing, and possibly missing."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from doa_torch.errors import InputError, notify
from doa_torch.io.formats.text import parse_numbers
from doa_torch.io.labels import Labels
from doa_torch.io.missing import NO_VALUE

MAX_LEVELS = 64
AS_CATEGORY = ":category"  # after a name, for levels that look like numbers
_MOST_SPREADS = 6  # from the training mean; a model knows nothing beyond that
_TICKS_PER_S = 10**6
_TICKS_PER_CASE = 2**44  # over half a year, so the recordings never meet on one clock

Changes = list[tuple[float, Any]]  # each value with the time from which it holds


def _ticks(case: Any, time_s: Any) -> np.ndarray:
    since_start = np.rint(np.maximum(time_s, 0) * _TICKS_PER_S).astype(np.int64)
    return np.asarray(case, np.int64) * _TICKS_PER_CASE + since_start


def as_cells(name: str, values: Any, is_category: bool = False) -> np.ndarray:
    """Numbers with NaN where one is missing, or else words in lower case with an empty one."""
    values = np.asarray(values)
    if values.dtype.kind in "fiub" and not is_category:
        return np.where(np.isfinite(values), values, np.nan)
    places, distinct = pd.factorize(values.ravel())
    words = [str(value).strip().casefold() for value in distinct]
    words = ["" if word in NO_VALUE else word for word in words] + [""]  # the last stands for None
    numbers = parse_numbers(words)
    if is_category:  # 3 and 3.0 are one level
        levels = [word if number is None else f"{number:.12g}" for word, number in zip(words, numbers)]
        return np.array(levels)[places].reshape(values.shape)
    strays = [word for word, number in zip(words, numbers) if word and number is None]
    if not strays:
        return np.array(numbers, float)[places].reshape(values.shape)
    if len(strays) < sum(number is not None for number in numbers):
        raise InputError(
            f"The covariate {name} holds {strays[0]!r} among numbers. Correct it, or name it as {name}{AS_CATEGORY}."
        )
    return np.array(words)[places].reshape(values.shape)


class Course(NamedTuple):
    """One covariate through some recordings. Each cell holds from its tick until the next one's."""

    ticks: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, name: str, recordings: Iterable[Changes], is_category: bool) -> Self:
        """Each recording begins with a missing value. It becomes arrays before the next is taken."""
        ticks = []
        codes = []
        distinct: dict[Any, int] = {}
        for case, changes in enumerate(recordings):
            times, values = zip((0, None), *changes)
            own_ticks = _ticks(case, times)
            order = np.argsort(own_ticks, kind="stable")
            ticks.append(own_ticks[order])
            places, own = pd.factorize(np.array(values, object))
            # The last stands for a missing value.
            own_codes = [distinct.setdefault(value, len(distinct)) for value in [*own, None]]
            codes.append(np.array(own_codes, np.int32)[places[order]])
        cells = as_cells(name, np.array(list(distinct), object), is_category)
        return cls(np.concatenate(ticks), cells[np.concatenate(codes)])

    def at(self, case: Any, time_s: Any) -> np.ndarray:
        """The latest cell at each time, and never a later one."""
        return self.cells[(np.searchsorted(self.ticks, _ticks(case, time_s), "right") - 1).clip(0)]

    def recent(self, time_s: float) -> Changes:
        """The first recording's changes that a window may still need, which waits for its last whole second."""
        first, after = np.searchsorted(self.ticks, _ticks(0, [time_s - 1, time_s]), "right")
        return list(zip(self.ticks[first - 1 : after] / _TICKS_PER_S, self.cells[first - 1 : after].tolist()))


def changes_in(name: str, cell: str, labels: Labels) -> Changes:
    """From a recording's cell in a manifest, and its label file. A row with a length holds only for that long."""
    cells = sorted(labels.columns.get(name, ()))
    changes: Changes = []
    if cell:
        changes.append((0.0, cell))
    if name.casefold() == "bis" and labels.bis:  # it is read as a track, wherever it comes from
        return changes + list(zip(labels.bis.time_s.tolist(), labels.bis.values.tolist()))
    for row, next_s in zip(cells, [*(row.onset_s for row in cells[1:]), np.inf]):
        changes.append((row.onset_s, row.text))
        if row.duration_s > 0 and (end_s := row.onset_s + row.duration_s + 1 / _TICKS_PER_S) < next_s:
            changes.append((end_s, None))
    return changes


def changes_of(name: str, given: Any) -> Changes:
    """From one value, a Series indexed by seconds, or a pair of times and values."""
    if isinstance(given, pd.Series):
        given = (given.index, given)
    if given is None or np.isscalar(given):
        return [(0.0, given)]
    try:
        times, values = given
        return list(zip(np.asarray(times, float).tolist(), np.asarray(values).tolist(), strict=True))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The covariate {name} must be one value, a Series indexed by seconds, or a pair of times and values."
        ) from error


@dataclass(frozen=True)
class Covariates:
    """How cells become a model's columns: first the values, and then the flags.

    A number has one column, and so has a category with two levels. Any other has one for each level. What is missing
    takes the training mean.

    Attributes:
        levels: Each covariate's, by its name. A number has none.
        flagged: The covariates that get a column which is 1 where they are missing.
        mean: Of each column, in the training data.
        gain: What standardises each.
    """

    levels: dict[str, list[str]] = field(default_factory=dict)
    flagged: list[str] = field(default_factory=list)
    mean: list[float] = field(default_factory=list)
    gain: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.mean)

    @classmethod
    def laid_out(cls, cells: Mapping[str, np.ndarray]) -> Self:
        """The columns that these cells need. They are not `fitted` yet."""
        levels: dict[str, list[str]] = {}
        flagged = []
        for name, found in cells.items():
            distinct = pd.unique(found)
            if found.dtype.kind == "f":
                levels[name] = []
                has_gaps = bool(np.isnan(distinct).any())
            else:
                levels[name] = sorted(str(word) for word in distinct if word)
                has_gaps = "" in distinct
            if len(levels[name]) > MAX_LEVELS:
                raise InputError(
                    f"The covariate {name} has {len(levels[name])} categories; the limit is {MAX_LEVELS}."
                )
            if has_gaps:
                flagged.append(name)
        return cls(levels, flagged)

    def fitted(self, cells: Mapping[str, np.ndarray]) -> Self:
        """With the scale of these training cells."""
        if not cells:
            return self
        columns = pd.DataFrame(self._columns(cells))
        spread = columns.std(ddof=0)
        gain = (1 / spread).where(spread > 1e-12, 0)
        return replace(self, mean=columns.mean().fillna(0).tolist(), gain=gain.tolist())

    @property
    def declared(self) -> list[str]:
        """As a data module takes them."""
        return [name + AS_CATEGORY if levels else name for name, levels in self.levels.items()]

    def _marked_levels(self, name: str) -> list[str]:
        levels = self.levels[name]
        if len(levels) == 2:  # one column tells them apart
            return levels[1:]
        return levels

    @property
    def column_names(self) -> list[str]:
        names = []
        for name in self.levels:
            names += [f"{name}={level}" for level in self._marked_levels(name)] or [name]
        return names + [f"{name} is missing" for name in self.flagged]

    def _values(self, name: str, cells: np.ndarray) -> np.ndarray:
        """(..., n_columns), with NaN where it is missing or of a level that training never saw."""
        if self.levels[name]:
            is_known = np.isin(cells, self.levels[name])
            is_level = cells[..., None] == np.array(self._marked_levels(name))
            return np.where(is_known[..., None], is_level, np.nan)
        if cells.dtype.kind == "f":
            return cells[..., None]
        return np.full((*cells.shape, 1), np.nan)  # words, where training had numbers

    def _columns(self, cells: Mapping[str, np.ndarray]) -> np.ndarray:
        values = {name: self._values(name, cells[name]) for name in self.levels}
        flags = [np.isnan(values[name][..., :1]) for name in self.flagged]
        return np.concatenate([*values.values(), *flags], -1)

    def rows(self, cells: Mapping[str, np.ndarray]) -> Tensor:
        """Cells of one shape -> (..., n_columns), in their own units."""
        columns = self._columns(cells)
        return torch.from_numpy(np.where(np.isnan(columns), self.mean, columns)).float()

    def along(self, courses: Mapping[str, Course], case: Any, time_s: np.ndarray) -> Tensor | None:
        """The rows at these times, or None if there are no covariates."""
        if not self:
            return None
        return self.rows({name: courses[name].at(case, time_s) for name in self.levels})

    def standardised(self, rows: Tensor) -> Tensor:
        # A tensor of the means would have to be sent to the device in each step.
        columns = [
            (column - mean) * gain for column, mean, gain in zip(rows.unbind(-1), self.mean, self.gain)
        ]
        return torch.stack(columns, -1).nan_to_num(0, 0, 0)

    def require_names(self, given: Mapping[str, Any]) -> None:
        if unknown := [name for name in given if name not in self.levels]:
            raise InputError(
                f"The model has no covariate {unknown[0]!r}. It takes {', '.join(self.levels) or 'none'}."
            )
        if lacking := [name for name in self.levels if name not in given]:
            raise InputError(
                f"The model needs the covariate {' and '.join(lacking)}. Give covariates={{{lacking[0]!r}: VALUE}}, "
                f"or --covariate {lacking[0]}=VALUE. None, or an empty value, stands for one that is not known."
            )

    def require_known(self, name: str, cells: np.ndarray) -> None:
        """A slip in what a user types must not pass for a missing value."""
        is_given = np.isfinite(cells) if cells.dtype.kind == "f" else cells != ""
        if len(unknown := cells[is_given & np.isnan(self._values(name, cells)[..., 0])]):
            wanted = "a number"
            if self.levels[name]:
                wanted = f"one of {', '.join(self.levels[name])}"
            raise InputError(f"The covariate {name} is {unknown[0].item()!r}, and must be {wanted}.")
        if self.levels[name] or not is_given.any():
            return
        column = self.column_names.index(name)
        spreads = np.abs(cells[is_given] - self.mean[column]) * self.gain[column]
        if spreads.max() > _MOST_SPREADS:
            notify(
                f"The covariate {name} is {cells[is_given][spreads.argmax()]:g}, far from the training data, whose "
                f"mean is {self.mean[column]:.3g}. Check its unit. The model's outputs cannot be trusted there."
            )

    def courses_of(self, given: Mapping[str, Any]) -> dict[str, Course]:
        """What a user gives for one recording, checked."""
        self.require_names(given)
        courses = {
            name: Course.of(name, [changes_of(name, value)], bool(self.levels[name]))
            for name, value in given.items()
        }
        for name, course in courses.items():
            self.require_known(name, course.cells)
        return courses
