"""Which subjects train, validate and test, from their names or shares."""

import math
from collections.abc import Sequence

import numpy as np

from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.errors import InputError, notify, some_of

Subjects = float | Sequence[str] | None  # a share of them, or their names


def chosen_subjects(key: str, wanted: Subjects, names: list[str], free: np.ndarray, n_all: int) -> np.ndarray:
    """Those of the `free` subjects that are named, or the first of them that make a share of `n_all`."""
    if not wanted:
        return free[:0]
    if isinstance(wanted, int | float):
        if not 0 < wanted <= 1:
            raise InputError(f"{key} must be a share from 0 to 1, or a list of subjects; got {wanted!r}.")
        return free[: max(1, math.floor(wanted * n_all + 0.5))]
    listed = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    if unknown := [name for name in listed if name not in names]:
        raise InputError(f"{key} names {unknown[0]!r}, which is no subject. Choose from: {some_of(names)}.")
    return free[np.isin(free, [names.index(name) for name in listed])]


def _labelled_subjects(windows: LabelledWindows) -> np.ndarray:
    """Those with a clean labelled row. The others are named."""
    rows = windows.rows
    name = windows.target.name
    labelled = np.unique(rows.subject[rows.usable])
    reasons = {
        subject: windows.left_out.get(subject, "none of its labelled windows is clean")
        for number, subject in enumerate(windows.cohort.subjects)
        if number not in labelled
    }
    if not windows.taught.learnable.any():
        first = next((f" ({subject}: {reason})" for subject, reason in reasons.items()), "")
        raise InputError(f"No clean window has a label for {name}{first}. Check the target and the labels.")
    for subject, reason in reasons.items():
        notify(f"{subject} is left out of {name}: {reason}.")
    return labelled


def split_by_subject(
    windows: LabelledWindows, val: Subjects, test: Subjects, seed: int
) -> dict[str, np.ndarray]:
    """The clean rows of train, val and test."""
    free = np.random.default_rng(seed).permutation(_labelled_subjects(windows))
    n_all = len(free)
    wishes = {"test": test, "val": val}
    chosen = {}
    # Names come before shares.
    for key, wanted in sorted(wishes.items(), key=lambda wish: isinstance(wish[1], int | float)):
        chosen[key] = chosen_subjects(key, wanted, windows.cohort.subjects, free, n_all)
        if isinstance(wanted, list | tuple) and len(chosen[key]) < len(set(wanted)):
            raise InputError(
                f"{key} names a subject that has no labels, or is in both val and test. Leave it out."
            )
        free = free[~np.isin(free, chosen[key])]
    only_tests = test == 1 and not val
    if not len(free) and not only_tests:
        raise InputError(
            f"val and test leave none of the {n_all} labelled subjects to train on. Lower them, or set one to 0."
        )
    chosen["train"] = free
    rows = windows.rows
    return {
        key: np.flatnonzero(rows.usable & np.isin(rows.subject, subjects)) for key, subjects in chosen.items()
    }
