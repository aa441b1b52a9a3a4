"""A data set of arrays, MNE objects or recordings that are already in memory."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import pandas as pd

from doa_torch.datasets.dataset import Case, DataSet
from doa_torch.errors import InputError, keeps_notices
from doa_torch.io.label_files import read_label_file
from doa_torch.io.label_shares import Owner, Roll, Share, shares_of
from doa_torch.io.labels import Labels, Vocabulary, check_labels, collect_labels
from doa_torch.io.naming import naming
from doa_torch.io.reading import as_recording
from doa_torch.io.recording import Recording, with_artefacts


def _load(
    recording: Recording,
    table: pd.DataFrame | None,
    share: Share,
    words: Vocabulary,
    fingerprint: str,
    columns: Collection[str] = (),
) -> tuple[Recording, Labels]:
    # The arrays are shared with the user, and features of other values must not be cached under this fingerprint.
    if _fingerprint(recording, table) != fingerprint:
        raise InputError(f"{recording.name} has been changed in place. Make the data set again.")
    labels = collect_labels(recording, words)
    if table is not None:
        with naming(f"The labels of {recording.name}"):
            read_label_file(table, recording, labels, words, columns, share)
    check_labels(labels, recording)
    return with_artefacts(recording, labels.events), labels


def _fingerprint(recording: Recording, table: pd.DataFrame | None) -> str:
    described = [recording.sfreq, recording.ch_names, recording.bads, recording.annotations, recording.start]
    total = hashlib.sha256(repr([described, None if table is None else table.to_csv()]).encode())
    for array in (
        recording.data.cpu().numpy(),
        *(part for track in recording.tracks.values() for part in track),
    ):
        total.update(array.tobytes())
    return total.hexdigest()


def _shares(tables: Sequence[Any], owners: list[Owner], is_for_study: bool) -> dict[Owner, Share]:
    """Each recording's part of its table. Recordings that were given the very same table divide it among them."""
    roll = Roll(owners)
    shares = dict.fromkeys(owners, Share())
    for table in {id(table): table for table in tables if table is not None}.values():
        users = [owner for owner, given_table in zip(owners, tables) if given_table is table]
        shares |= {
            owner: only
            for owner, (only,) in shares_of(pd.DataFrame(table), users, roll, is_for_study).items()
        }
    return shares


class InMemory(DataSet):
    """Recordings that you hold already, labelled by tables, and by their annotations and BIS tracks.

    Args:
        recordings: A list, or a dict by name. Each is a `Recording`, an `mne.io.Raw`, or an array
            (n_chans, n_times) in microvolts.
        labels: For each recording, a table with the columns of a label file, as a `DataFrame` or a dict, or None.
            Or one `DataFrame` for all, with a column of subjects.
        subjects: Whose each recording is. By default, each is a subject of its own.
        sfreq: The arrays' rate, in Hz.
        ch_names: The arrays' channels.
        markers: Your words for the two markers, as {"induction": ["eyes closed"]}.
        classes: Maps your words to 1 to 5, "conscious", "unconscious" or "artefact".
        name: What reports call the set.
        simulated: Whether the EEG is simulated. Scores are then marked.

    Example:
        >>> import numpy as np
        >>> eeg = np.random.default_rng(0).normal(0, 20, (1, 60 * 125))
        >>> table = {"start": [0, 30], "end": [30, 60], "class": ["conscious", "unconscious"]}
        >>> recording, labels = InMemory([eeg], [table], sfreq=125)[0].load()
        >>> [interval.state for interval in labels.intervals]
        ['conscious', 'unconscious']
    """

    @keeps_notices
    def __init__(
        self,
        recordings: Sequence[Any] | Mapping[str, Any],
        labels: Sequence[Any] | Mapping[str, Any] | pd.DataFrame | None = None,
        subjects: Sequence[str] | None = None,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        markers: Mapping[str, Any] | None = None,
        classes: Mapping[str, Any] | None = None,
        name: str = "recordings in memory",
        simulated: bool = False,
    ) -> None:
        if not isinstance(recordings, Mapping):
            recordings = {f"recording{number}": source for number, source in enumerate(recordings, 1)}
        is_for_study = isinstance(labels, pd.DataFrame)
        if is_for_study:
            labels = [labels] * len(recordings)
        if isinstance(labels, Mapping) and (unknown := labels.keys() - recordings.keys()):
            raise InputError(f"labels names {unknown.pop()!r}, which is no recording. Give a table for each.")
        if labels is None or isinstance(labels, Mapping):
            labels = [(labels or {}).get(key) for key in recordings]
        if subjects is None:
            subjects = list(recordings)
        if not len(recordings) == len(labels) == len(subjects) > 0:
            raise InputError(
                f"There are {len(recordings)} recordings, {len(labels)} labels and {len(subjects)} subjects. "
                "Give one of each for every recording."
            )
        words = Vocabulary.of(markers, classes)
        owners = [Owner(str(subject), (str(key),)) for subject, key in zip(subjects, recordings)]
        shares = _shares(labels, owners, is_for_study)
        cases = []
        for (key, source), written, owner in zip(recordings.items(), labels, owners):
            recording = copy(as_recording(source, sfreq, ch_names))
            recording.name = str(key)
            table = None if written is None else pd.DataFrame(written)
            share = shares[owner]
            settings: dict[str, Any] = {"content": _fingerprint(recording, table), "words": vars(words)}
            if share != Share():
                settings["shares"] = list(share)
            load = partial(_load, recording, table, share, words, settings["content"])
            cases.append(Case(owner.subject, recording.name, load, settings))
        super().__init__(name, cases, simulated)
