"""From a protocol to folds: its splits checked, and validation subjects drawn from each one's training subjects."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.subjects import Subjects, chosen_subjects
from doa_torch.errors import InputError, notify, some_of
from doa_torch.protocols import CrossSubject, Protocol
from doa_torch.storage import digest
from doa_torch.targets.rows import Stretches

_N_VALIDATION_FOLDS = 4
_MANY_ROWS = 10_000

Split = tuple[np.ndarray, np.ndarray]  # the places of the training rows, and of the test rows


class Splits(Sequence[Split]):
    """A side that is whole patients is held as stretches, or each fold would take memory for every row."""

    def __init__(self) -> None:
        self._packed: list[list[np.ndarray | Stretches]] = []

    def append(self, split: Split) -> None:
        self._packed.append([Stretches.of(side) if len(side) > _MANY_ROWS else side for side in split])

    def __len__(self) -> int:
        return len(self._packed)

    def __getitem__(self, number: Any) -> Any:
        return tuple(side.places() if isinstance(side, Stretches) else side for side in self._packed[number])


def seed_of(*parts: object) -> int:
    return int(digest(parts)[:12], 16)


def _places(side: Any, n_rows: int, protocol: Protocol) -> np.ndarray:
    side = np.asarray(side)
    if side.dtype == bool and side.shape == (n_rows,):
        return np.flatnonzero(side)
    if not side.size:
        return np.arange(0)
    if side.ndim != 1 or side.dtype.kind not in "iu" or side.min() < 0 or side.max() >= n_rows:
        raise InputError(
            f"The protocol {protocol.name} must give row numbers from 0 to {n_rows - 1}, or masks of {n_rows} rows. "
            "Correct its split."
        )
    return side


def _sides(
    windows: LabelledWindows, protocol: Protocol, rng: np.random.Generator, among: np.ndarray | None
) -> Iterator[Split]:
    """The protocol's, as places among all rows."""
    frame = windows.as_frame(protocol)
    if among is None:
        among = np.arange(len(frame), dtype=np.int32)
    elif len(among) < len(frame):
        frame = frame.iloc[among].reset_index(drop=True)
    try:
        for train, test in protocol.split(frame, rng):
            yield among[_places(train, len(frame), protocol)], among[_places(test, len(frame), protocol)]
    except InputError as error:
        if not windows.left_out:
            raise
        raise InputError(f"{error} {_who_was_left_out(windows)}") from error


def _who_was_left_out(windows: LabelledWindows) -> str:
    subject, reason = next(iter(windows.left_out.items()))
    return (
        f"{len(windows.left_out)} of {len(windows.cohort.subjects)} patients were left out of {windows.target.name}: "
        f"{some_of(windows.left_out, 80)}. For {subject}, {reason}."
    )


def splits_of(
    windows: LabelledWindows, protocol: Protocol, split_seed: int, among: np.ndarray | None = None
) -> Sequence[Split]:
    """Those that have something to train on, and something to test. The protocol sees the rows `among`, or all."""
    if not isinstance(protocol, Protocol):
        raise InputError(f"protocol must be an instance of a class in doa_torch.protocols, got {protocol!r}.")
    rng = np.random.default_rng(seed_of(split_seed, windows.target.name, protocol.name))
    splits = Splits()
    for number, (train, test) in enumerate(_sides(windows, protocol, rng, among)):
        is_trained = np.zeros(len(windows.rows), bool)
        is_trained[train] = True
        if len(shared := np.unique(test[is_trained[test]])):
            raise InputError(
                f"The protocol {protocol.name} puts {len(shared)} rows on both sides of fold {number}, which would "
                "score the model on its own training data. Keep the sides apart."
            )
        if len(test) and windows.can_teach(train):
            splits.append((train, test))
    if not splits:
        raise InputError(
            f"{protocol.name} finds only one class to train on for {windows.target.name}, or no row to test. "
            "Label both states, or use another protocol."
        )
    return splits


def are_on_unseen(windows: LabelledWindows, splits: Sequence[Split]) -> bool:
    """Whether no split has a patient on both sides."""
    subject = windows.rows.subject
    return not any(np.isin(subject[test], subject[train]).any() for train, test in splits)


def inner_splits(
    windows: LabelledWindows, outer: Sequence[Split], protocol: Protocol, split_seed: int
) -> tuple[Sequence[Split], np.ndarray]:
    """The protocol's splits of each outer split's training rows, and the number of the outer split of each."""
    splits = Splits()
    outer_numbers = []
    for number, (train, _) in enumerate(outer):
        try:
            its_splits = splits_of(windows, protocol, split_seed, train)
        except InputError as error:
            raise InputError(f"Inside fold {number}: {error}") from error
        for split in its_splits:
            splits.append(split)
            outer_numbers.append(number)
    return splits, np.array(outer_numbers)


def validation_splits(
    windows: LabelledWindows, splits: Sequence[Split], test_subjects: Subjects = None
) -> list[Split]:
    """Splits by patient inside the training rows. Neither a single split's test rows nor `test_subjects` take part."""
    if len(splits) != 1 and not test_subjects:
        raise InputError(
            "validate=true needs test data that is set aside once. Use protocol=half_split, "
            "or protocol=cross_subject protocol.cross_subject.holdout=0.25."
        )
    train = np.unique(np.concatenate([train for train, _ in splits]))
    everyone = np.arange(len(windows.cohort.subjects))
    set_aside = chosen_subjects("test", test_subjects, windows.cohort.subjects, everyone, len(everyone))
    train = train[~np.isin(windows.rows.subject[train], set_aside)]
    protocol = CrossSubject(_N_VALIDATION_FOLDS)
    inner = protocol.split(windows.as_frame(protocol).iloc[train], np.random.default_rng(0))
    return [(train[inner_train], train[inner_test]) for inner_train, inner_test in inner]


def folds_of(
    windows: LabelledWindows, splits: Sequence[Split], name: str, val: Subjects, seed: int, split_seed: int
) -> Iterator[Fold]:
    """`name` goes into the seeds, so that the folds of different targets and protocols draw differently."""
    rows = windows.rows
    has_warned = False
    for number, (train, test) in enumerate(splits):
        unclean = train[~rows.usable[train]]
        train = train[rows.usable[train]]
        validating = np.zeros(len(train), bool)
        if val:
            rng = np.random.default_rng(seed_of(seed_of(split_seed, name), number))
            subjects = rng.permutation(np.unique(rows.subject[train]))
            chosen = chosen_subjects("val", val, windows.cohort.subjects, subjects, len(subjects))
            if len(chosen) < len(subjects):
                validating = np.isin(rows.subject[train], chosen)
            if not validating.any() and not has_warned:
                notify(
                    "Some folds have no training subject to spare for validation, and so no validation curve."
                )
                has_warned = True
        yield Fold(
            windows,
            train[~validating],
            train[validating],
            test,
            seed_of(seed_of(seed, name), number),
            is_one_of_many=True,
            unclean=unclean,
        )
