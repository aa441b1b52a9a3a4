"""Who is trained and tested on what. A protocol sees labels and times, and never EEG."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doa_torch.errors import InputError, notify, require_integer, require_positive, some_of
from doa_torch.io.names import first_spellings
from doa_torch.setting_limits import MAX_REPEATS
from doa_torch.targets.rows import grouped

__all__ = ["Blocked", "Bootstrap", "CrossGroup", "CrossSubject", "Fixed", "HalfSplit", "Protocol"]

Sides = tuple[np.ndarray, np.ndarray]


class Protocol:
    """The base of all protocols. One of your own defines `split`.

    Attributes:
        name: What tables call it. By default it is the class's name in snake case.
        meaning: What it tests on, in a few words for the report.

    Example:
        >>> class FirstHour(Protocol):
        ...     def split(self, rows, rng):
        ...         yield rows.time_s <= 3600, rows.start_s > 3600
        >>> FirstHour().name
        'first_hour'
    """

    name: str
    meaning = "a protocol of your own"

    def __init_subclass__(cls) -> None:
        if "name" not in cls.__dict__:
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).strip("_").lower()

    def split(self, rows: pd.DataFrame, rng: np.random.Generator) -> Iterable[Sides]:
        """Yield the training rows and the test rows of each fold, as boolean masks or as row numbers.

        A fold that has a row on both sides is refused.

        Args:
            rows: The labelled windows. The columns are `subject`, `recording`, `dataset`, `label`, `stratum` (the
                class from 0, or 0 for a value), `time_s` (where the window ends), `start_s` (the earliest EEG that
                its inputs draw on), and a manifest's own columns.
            rng: For any random choice. It follows `split_seed`.
        """
        raise NotImplementedError


def _codes(column: pd.Series) -> np.ndarray:
    return column.astype("category").cat.codes.to_numpy()


def _stratified(places: np.ndarray, strata: np.ndarray, test_share: float, rng: np.random.Generator) -> Sides:
    is_tested = np.zeros(len(places), bool)
    for _, stratum in grouped(strata[places]):
        n_tested = min(len(stratum) - 1, max(1, round(test_share * len(stratum))))
        is_tested[rng.permutation(stratum)[:n_tested]] = True
    return places[~is_tested], places[is_tested]


@dataclass(frozen=True)
class Bootstrap(Protocol):
    """Random splits within each patient, as in Nicolaou et al. Near copies of a window fall on both sides.

    Args:
        n_repeats: How many splits each patient gets.
        test_share: How much of each class is tested.

    Example:
        >>> rows = pd.DataFrame({"subject": "p01", "stratum": [0] * 10 + [1] * 10})
        >>> folds = Bootstrap(n_repeats=2).split(rows, np.random.default_rng(0))
        >>> [(len(train), len(test)) for train, test in folds]
        [(14, 6), (14, 6)]
    """

    meaning = "random splits within each patient, as in Nicolaou et al."
    n_repeats: int = 50
    test_share: float = 0.3

    def __post_init__(self) -> None:
        require_integer("protocol.bootstrap.n_repeats", self.n_repeats, 1, MAX_REPEATS)
        require_positive("protocol.bootstrap.test_share", self.test_share, 0.99)

    def split(self, rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        strata = rows.stratum.to_numpy()
        for _, places in grouped(_codes(rows.subject)):
            for _ in range(self.n_repeats):
                yield _stratified(places, strata, self.test_share, rng)


@dataclass(frozen=True)
class HalfSplit(Protocol):
    """One random split of each class over all patients, as in Moca et al. Every patient is on both sides.

    Args:
        test_share: How much of each class is tested.

    Example:
        >>> rows = pd.DataFrame({"stratum": [0, 0, 0, 0, 1, 1]})
        >>> train, test = next(HalfSplit().split(rows, np.random.default_rng(0)))
        >>> rows.stratum[test].tolist()
        [0, 0, 1]
    """

    meaning = "each class split at random over all patients, as in Moca et al."
    test_share: float = 0.5

    def split(self, rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        require_positive("protocol.half_split.test_share", self.test_share, 0.99)
        yield _stratified(np.arange(len(rows)), rows.stratum.to_numpy(), self.test_share, rng)


@dataclass(frozen=True)
class Blocked(Protocol):
    """Contiguous blocks of each patient. No training row shares any EEG with a tested one.

    Args:
        n_blocks: How many blocks each patient is cut into.

    Example:
        Windows of 2 s that end each second overlap, so the one beside the tested block is left out.

        >>> end_s = np.arange(2, 10)
        >>> rows = pd.DataFrame({"time_s": end_s, "start_s": end_s - 2})
        >>> rows = rows.assign(subject="p01", recording="p01.edf", stratum=0)
        >>> next(Blocked(n_blocks=2).split(rows, np.random.default_rng(0)))
        (array([5, 6, 7]), array([0, 1, 2, 3]))
    """

    meaning = "contiguous blocks of each patient, kept apart by a gap"
    n_blocks: int = 5

    def __post_init__(self) -> None:
        require_integer("protocol.blocked.n_blocks", self.n_blocks, 2, MAX_REPEATS)

    def split(self, rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        strata = rows.stratum.to_numpy()
        reach_s = (rows.time_s - rows.start_s).max() - 1e-6
        # Recordings lie far apart on this clock.
        clock = rows.time_s.to_numpy() + _codes(rows.recording) * (rows.time_s.max() + 2 * reach_s)
        for _, places in grouped(_codes(rows.subject)):
            stretches = [places]
            # Two states are two stretches of time, so each is cut into blocks of its own.
            if strata.max() == 1:
                stretches = [places[stratum] for _, stratum in grouped(strata[places])]
            for blocks in zip(*(np.array_split(stretch, self.n_blocks) for stretch in stretches)):
                test = np.sort(np.concatenate(blocks))
                times = np.sort(clock[test])
                first_near, after_near = np.searchsorted(
                    times, [clock[places] - reach_s, clock[places] + reach_s]
                )
                yield places[first_near == after_near], test


@dataclass(frozen=True)
class CrossSubject(Protocol):
    """Patients that the model never saw.

    Args:
        n_folds: With fewer patients than this, each is left out alone.
        holdout: If given, this share of the patients is set aside once, and there is one fold.

    Example:
        >>> rows = pd.DataFrame({"subject": ["p01", "p01", "p02", "p03"]})
        >>> folds = CrossSubject().split(rows, np.random.default_rng(0))
        >>> sorted(rows.subject[test].tolist() for _, test in folds)
        [['p01', 'p01'], ['p02'], ['p03']]
    """

    meaning = "patients that the model never saw"
    n_folds: int = 24
    holdout: float | None = None

    def __post_init__(self) -> None:
        require_integer("protocol.cross_subject.n_folds", self.n_folds, 2)

    def split(self, rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        subject_of_row = _codes(rows.subject)
        subjects = rng.permutation(np.unique(subject_of_row))
        if len(subjects) < 2:
            raise InputError(
                "cross_subject needs at least two patients, and there is one. Add more, or use protocol=blocked."
            )
        folds = np.array_split(subjects, min(self.n_folds, len(subjects)))
        if self.holdout is not None:
            require_positive("protocol.cross_subject.holdout", self.holdout, 0.99)
            n_held_out = min(len(subjects) - 1, max(1, round(self.holdout * len(subjects))))
            folds = [subjects[:n_held_out]]
        for fold in folds:
            tested = np.isin(subject_of_row, fold)
            yield ~tested, tested


@dataclass(frozen=True)
class CrossGroup(Protocol):
    """One data set, hospital or recorder at a time. The scores are also given for each group.

    A patient with recordings in several groups is not trained on while any of them is tested.

    Args:
        by: "dataset" for the parts of a joined data set, or the heading of a manifest's column.

    Example:
        >>> rows = pd.DataFrame({"subject": ["p01", "p02", "p03"], "site": ["north", "north", "south"]})
        >>> folds = CrossGroup(by="site").split(rows, np.random.default_rng(0))
        >>> [rows.subject[test].tolist() for _, test in folds]
        [['p01', 'p02'], ['p03']]
    """

    meaning = "groups that the model never saw"
    by: str = "dataset"

    def groups(self, rows: pd.DataFrame) -> pd.Series:
        """@private Each row's group."""
        headings = {str(heading).casefold(): heading for heading in rows}
        if (heading := headings.get(str(self.by).casefold())) is None:
            choices = [name for name in rows if isinstance(rows[name].dtype, pd.CategoricalDtype)]
            raise InputError(
                f"cross_group finds no column {self.by!r} to group by. Choose from: {', '.join(choices)}."
            )
        if (has_none := rows[heading] == "").any():
            raise InputError(
                f"{rows.recording[has_none].iloc[0]} has no {self.by}, which cross_group needs. Fill in its cell."
            )
        # South and south are one hospital.
        cells = rows[heading].astype("category")
        return cells.map(first_spellings(cells.cat.categories))

    def split(self, rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        groups = self.groups(rows)
        if groups.nunique() < 2:
            raise InputError(
                f"cross_group needs two values of {self.by}, and all labelled rows have {groups.iloc[0]!r}. "
                "Join data sets, or group by another column."
            )
        for group in groups.unique():
            tested = (groups == group).to_numpy()
            yield ~rows.subject.isin(rows.subject[tested].unique()).to_numpy(), tested


@dataclass(frozen=True)
class Fixed(Protocol):
    """Folds of patients that you name, and so the same for any target, window or model.

    Each fold trains on everyone whom it does not test.

    Args:
        folds: Each fold's test subjects, as in `results.folds`.

    Example:
        >>> rows = pd.DataFrame({"subject": ["p01", "p02", "p03"]})
        >>> folds = Fixed([["p03", "p01"], ["p02"]]).split(rows, np.random.default_rng(0))
        >>> [rows.subject[test].tolist() for _, test in folds]
        [['p01', 'p03'], ['p02']]
    """

    meaning = "patients that the model never saw, in folds that were given"
    folds: Sequence[Sequence[str]]

    def __post_init__(self) -> None:
        def is_list(given: object) -> bool:
            return isinstance(given, Iterable) and not isinstance(given, str)

        folds = list(self.folds) if is_list(self.folds) else []
        if not folds or not all(map(is_list, folds)):
            raise InputError(
                f"protocol.fixed.folds must hold a list of subjects for each fold, got {self.folds!r:.60}. Take them "
                "from results.folds, or on the command line name a run's folder."
            )
        object.__setattr__(self, "folds", [list(map(str, fold)) for fold in folds])
        counts = Counter(name for fold in self.folds for name in set(fold))
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(
                f"protocol.fixed.folds has {twice[0]} in several folds. Take the folds of a protocol that tests each "
                "patient once, such as cross_subject."
            )

    def split(self, rows: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        known = set(rows.subject.astype("category").cat.categories)
        unknown = [name for fold in self.folds for name in fold if name not in known]
        if len(unknown) == sum(map(len, self.folds)):
            raise InputError(
                f"protocol.fixed.folds names no subject of this data set. Choose from: {some_of(sorted(known))}."
            )
        if unknown:
            notify(f"The fixed folds name {some_of(unknown)}, whom this data set lacks.")
        for fold in self.folds:
            tested = rows.subject.isin(fold).to_numpy()
            if tested.all():
                raise InputError(
                    "A fold in protocol.fixed.folds tests every patient, so nobody is left to train on. Take the folds "
                    "of a protocol that tests unseen patients, such as cross_subject."
                )
            yield ~tested, tested


class External(Protocol):
    """What `protocol=external` names. `evaluate` stands for it in Python."""

    meaning = "a frozen model on every recording"
