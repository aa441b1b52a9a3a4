"""A BIDS data set. mne-bids finds the recordings."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

from doa_torch.datasets.dataset import Case, DataSet, PathLike, given, require_folder
from doa_torch.errors import InputError, import_extra, notify, some_of
from doa_torch.io.artefacts import is_artefact
from doa_torch.io.channels import find_channel
from doa_torch.io.formats.companions import companions
from doa_torch.io.formats.source import Source
from doa_torch.io.formats.text import decoding
from doa_torch.io.headers import ColumnLayout
from doa_torch.io.label_files import read_label_file, with_marked_artefacts
from doa_torch.io.label_shares import Share
from doa_torch.io.labels import Interval, Labels, Vocabulary, check_labels, collect_labels
from doa_torch.io.naming import advising, naming
from doa_torch.io.reading import open_recording
from doa_torch.io.recording import Recording, with_artefacts
from doa_torch.io.spreadsheet import read_rows
from doa_torch.io.units import parse_unit

_SEDATED = {"sed": "unconscious", "sed2": "unconscious"}  # the task names of OpenNeuro's ds005620


def _entities(file: Path) -> list[str]:
    return file.name.split("_")[:-1]


def _without(paths: list[Any], exclude: Sequence[str]) -> list[Any]:
    """The recordings that are not excluded. Each exclusion must match some, or a slip would silently keep them."""
    entities = [set(_entities(Path(path.fpath))) for path in paths]
    is_kept = [True] * len(paths)
    for unwanted in exclude:
        matches = [set(str(unwanted).split("_")) <= found for found in entities]
        if not any(matches):
            known = sorted(set().union(*entities), key=lambda entity: (entity.startswith("sub-"), entity))
            raise InputError(f"data.exclude: no recording has {unwanted!r}. Choose from: {some_of(known)}.")
        is_kept = [kept and not match for kept, match in zip(is_kept, matches)]
    if not any(is_kept):
        raise InputError("data.exclude leaves no recording. Exclude fewer.")
    return list(compress(paths, is_kept))


def _sidecar(file: Path, top: Path, kind: str) -> Path | None:
    """A recording's sidecar by BIDS's rule of inheritance: the nearest whose entities the recording all has."""
    entities = set(_entities(file))
    for folder in file.parents:
        allowed = [path for path in sorted(folder.glob(f"*{kind}.tsv")) if set(_entities(path)) <= entities]
        if allowed or folder.resolve() == top.resolve():
            return max(allowed, key=lambda path: path.name.count("_"), default=None)
    return None


def _describe_channels(sidecar: Path, source: Source) -> None:
    with naming(sidecar):
        _, rows = read_rows(
            sidecar, ColumnLayout(dict.fromkeys(("name", "type", "status", "units"), ()), ["name"])
        )
    for _, row, _ in rows:
        is_eeg = row.get("type", "EEG").upper() == "EEG"
        is_bad = row.get("status", "").lower() == "bad"
        try:
            number = find_channel(row.get("name", ""), [channel.label for channel in source.channels])
        except InputError:
            if is_bad or not is_eeg:
                notify(
                    f"{sidecar.name} describes {row.get('name')!r}, which matches none of its channels, or "
                    "several. Spell them alike."
                )
            continue
        channel = source.channels[number]
        if not parse_unit(channel.unit) and parse_unit(row.get("units", "")):
            channel = channel._replace(unit=row["units"])
            source.unit_origin = f"from {sidecar.name}"
        source.channels[number] = channel._replace(is_eeg=channel.is_eeg and is_eeg)
        if is_bad:
            source.bads.append(channel.label)


def _case(
    path: Any, top: Path, words: Vocabulary, channels: list[str] | None, reading: dict[str, Any]
) -> Case:
    file = Path(path.fpath)
    described, events = (_sidecar(file, top, kind) for kind in ("channels", "events"))

    def open_file() -> Recording:
        with advising("data.{}"), decoding(reading.get("encoding")):
            amend = partial(_describe_channels, described) if described else None
            return open_recording(file, channels=channels, amend=amend, **reading)

    def open_alone() -> Recording:
        with advising("data.{}"), decoding(reading.get("encoding")):
            return with_marked_artefacts(
                open_file(), [(events, Share())] if events else [], words, is_bids=True
            )

    def load(columns: Collection[str] = ()) -> tuple[Recording, Labels]:
        recording = open_file()
        with advising("data.{}"), decoding(reading.get("encoding")):
            labels = collect_labels(recording, words)
            if events:  # the sidecar overrules the file's own markers
                labels = Labels(
                    bis=labels.bis, events=[event for event in labels.events if is_artefact(event.text)]
                )
                read_label_file(events, recording, labels, words, columns, is_bids=True)
        if not labels.intervals and not labels.markers and (state := words.state(path.task or "")):
            labels.intervals.append(Interval(0, recording.duration_s, state))
        check_labels(labels, recording)
        return with_artefacts(recording, labels.events), labels

    settings = {"task": path.task, "channels": channels, "words": vars(words)} | reading
    return Case(
        f"sub-{path.subject}",
        file.name,
        load,
        settings,
        lambda: [*companions(file), *filter(None, (described, events))],
        open=open_alone,
        path=file,
    )


class BIDS(DataSet):
    """The EEG recordings of a BIDS data set, labelled by events.tsv or else by the task's name. Needs the bids extra.

    Args:
        root: The folder that holds dataset_description.json.
        exclude: Leaves out the recordings whose names hold any of these entities, such as ["acq-tms", "sub-1010"].
            One such as "task-sed_run-2" needs all its parts.
        markers: Your words for the two markers, as {"induction": ["eyes closed"]}.
        classes: Maps events or tasks to 1 to 5, "conscious", "unconscious" or "artefact".
        channels: Labels or 10-20 sites. By default, all EEG channels.
        sfreq: The rate in Hz, where the files cannot tell.
        unit: uV, mV, V or nV, where the files cannot tell.
        gain: The microvolts in a count, for raw counts.
        encoding: That of all text that is not UTF-8.

    Example:
        >>> BIDS("bids", exclude=["task-sed"], classes={"rest": "conscious"}).subjects
        ['sub-01']
    """

    def __init__(
        self,
        root: PathLike,
        *,
        exclude: Sequence[str] | None = None,
        markers: Mapping[str, Any] | None = None,
        classes: Mapping[str, Any] | None = None,
        channels: list[str] | None = None,
        sfreq: float | None = None,
        unit: str | None = None,
        gain: float | None = None,
        encoding: str | None = None,
    ) -> None:
        mne_bids = import_extra("mne_bids", "bids", "A BIDS data set")
        top = require_folder(root, "dataset_description.json")
        paths = mne_bids.find_matching_paths(
            top,
            datatypes="eeg",
            suffixes="eeg",
            extensions=[".edf", ".bdf", ".vhdr", ".set"],
            ignore_nosub=True,
        )
        if not paths:
            raise InputError(
                f"data.root: {top} holds no sub-*/eeg/*_eeg recording. Download the signals too."
            )
        if isinstance(exclude, str):
            exclude = [exclude]
        paths = _without(paths, exclude or [])
        reading = given(sfreq=sfreq, unit=unit, gain=gain, encoding=encoding)
        words = Vocabulary.of(markers, _SEDATED if classes is None else classes)
        super().__init__(
            top.resolve().name,
            [_case(path, top, words, channels, reading) for path in sorted(paths, key=str)],
        )
