"""A data set is a list of cases: recordings with a subject and labels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from doa_torch.data.formats.mne_raw import companions
from doa_torch.data.labels import Labels, Vocabulary, check_labels, collect_labels, read_label_file
from doa_torch.data.reading import find_channel, naming, open_recording
from doa_torch.data.recording import Recording
from doa_torch.errors import InputError


@dataclass(frozen=True)
class Case:
    subject: str
    name: str
    load: Callable[[], tuple[Recording, Labels]]
    settings: dict[str, Any]  # with the files' content, all that decides what `load` gives
    files: Callable[[], list[Path]] = list


@dataclass(frozen=True)
class DataSet:
    name: str
    cases: list[Case]
    simulated: bool = False
    credit: str = ""
    left_out: dict[str, str] = field(default_factory=dict)


def require_folder(root: object, holding: str) -> Path:
    if root is None:
        raise InputError(f"data.root is not set. Give the folder that holds {holding}.")
    folder = Path(str(root)).expanduser()
    if not folder.is_dir():
        raise InputError(f"data.root: there is no folder {folder}. Give the folder that holds {holding}.")
    return folder


def file_case(
    path: Path,
    subject: str,
    name: str,
    words: Vocabulary,
    reading: dict[str, Any],
    bads: list[str] | None = None,
    markers: dict[str, float] | None = None,
    label_file: Path | None = None,
) -> Case:
    """`reading` holds the arguments of `read_recording`. `markers` overrule those in the files."""

    def load() -> tuple[Recording, Labels]:
        recording = open_recording(path, **reading)
        with naming(path):
            recording.bads += [
                recording.ch_names[find_channel(bad, recording.ch_names)] for bad in bads or ()
            ]
        labels = collect_labels(recording, words)
        if label_file:
            read_label_file(label_file, labels, words)
        labels.markers |= markers or {}
        check_labels(labels, recording)
        return recording, labels

    settings = {
        "format": path.suffix.lower(),
        "reading": reading,
        "bads": bads,
        "markers": markers,
        "words": vars(words),
    }
    return Case(
        subject, name, load, settings, lambda: [*companions(path), *([label_file] if label_file else [])]
    )
