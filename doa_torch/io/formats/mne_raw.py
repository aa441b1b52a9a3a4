"""Everything that MNE reads."""

import re
import tempfile
import warnings
import weakref
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import mne
import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.filters import Filters
from doa_torch.io.formats import brainvision
from doa_torch.io.formats.companions import require_own
from doa_torch.io.formats.source import Asked, Channel, Source
from doa_torch.io.recording import Annotation
from doa_torch.io.units import parse_unit

_VALUES_AT_ONCE = 2**21


def _start(raw: Any) -> datetime | None:
    """MNE calls every start UTC. It truly is only where the file also tells its offset from that."""
    if not raw.info["meas_date"]:
        return None
    start = raw.info["meas_date"] + timedelta(seconds=raw.first_time)
    try:
        return start.astimezone(datetime.strptime(raw.info.get("utc_offset") or "", "%z").tzinfo)
    except ValueError:
        return start.replace(tzinfo=None)


def _filters(info: Any) -> Filters:
    """Where there was no low-pass, MNE states half the rate."""
    if info["lowpass"] >= 0.499 * info["sfreq"]:
        return Filters(info["highpass"])
    return Filters(info["highpass"], info["lowpass"] or np.inf)


def _channels(raw: Any, stated_units: dict[int, str]) -> list[Channel]:
    kinds = raw.get_channel_types()
    filters = _filters(raw.info)
    channels = []
    for number, (label, kind) in enumerate(zip(raw.ch_names, kinds)):
        if number in stated_units:
            unit = stated_units[number]
            is_eeg = bool(parse_unit(unit)) or "eeg" not in kinds
        else:
            unit = "V" if kind in ("eeg", "eog", "ecg", "emg") else ""
            is_eeg = kind == "eeg"
        channels.append(Channel(label, unit, raw.info["sfreq"], int(raw.n_times), is_eeg, filters))
    return channels


def from_raw(raw: Any, stated_units: dict[int, str] | None = None) -> Source:
    """`stated_units` holds the channels that MNE left unscaled because it did not know their unit."""
    offset = raw.first_time
    channels = _channels(raw, stated_units or {})
    annotations = [
        Annotation(float(onset - offset), float(duration), str(text))
        for onset, duration, text in zip(
            raw.annotations.onset, raw.annotations.duration, raw.annotations.description
        )
    ]

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        # MNE converts all channels of a stretch before it picks any.
        size = max(1, _VALUES_AT_ONCE // len(channels))
        if stop - start <= size:
            return raw.get_data(list(picks), start, stop, verbose="error")
        samples = np.empty((len(picks), stop - start))
        for at in range(start, stop, size):
            samples[:, at - start : at - start + size] = read(picks, at, min(stop, at + size))
        return samples

    source = Source(channels, read, annotations=annotations, bads=list(raw.info["bads"]))
    source.unit_origin = "to which MNE converts the file's own unit"
    source.start = _start(raw)
    return source


def _read_raw(path: Path) -> Any:
    """Some of MNE's readers insist on a lower-case extension. Those see the folder through links."""
    if path.suffix.islower() or path.name.endswith(".EEG"):  # Nihon Kohden's are upper-case
        return mne.io.read_raw(path, verbose="error")
    links = tempfile.TemporaryDirectory()
    for sibling in path.resolve().parent.iterdir():
        for name in {sibling.name, sibling.stem + sibling.suffix.lower(), sibling.name.lower()}:
            if not (Path(links.name) / name).exists():
                (Path(links.name) / name).symlink_to(sibling)
    if path.name.lower().endswith(".gz"):
        name = path.name.lower()
    else:
        name = path.stem + path.suffix.lower()
    raw = mne.io.read_raw(Path(links.name) / name, verbose="error")
    weakref.finalize(raw, links.cleanup)
    return raw


def _opened(path: Path) -> Any:
    """The file as MNE reads it. Where MNE refuses a sound file, the error says what to do."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read_raw(path)
    except Exception as error:
        needed = re.search(
            r"(?:module|package) (?:named )?'?([A-Za-z_][\w-]*)'?", str(error).replace("is needed", "")
        )
        if needed and (isinstance(error, ImportError) or "could not be imported" in str(error)):
            raise InputError(
                f"reading this format needs the package {needed[1]}. Run: pip install {needed[1]}"
            ) from error
        trials = re.search(r"number of trials is (\d+)", str(error))
        if trials or re.search(r"[-_]epo\.fif", path.name.lower()):
            raise InputError(
                f"it holds {trials[1] + ' ' if trials else ''}epochs, not a continuous recording. Give the "
                "recording that they were cut from."
            ) from error
        raise


def _require_whole(raw: Any, path: Path) -> None:
    for samples in {Path(name) for name in raw.filenames if name}:
        require_own(path, samples.name)
        expected = 4 * len(raw.ch_names) * int(raw.n_times)
        if samples.suffix.lower() == ".fdt" and samples.stat().st_size != expected:
            raise InputError(
                f"it describes {expected} bytes of samples, but {samples.name} has "
                f"{samples.stat().st_size}. Copy or export both again."
            )


def read_with_mne(path: Path, asked: Asked) -> Source:
    suffix = path.suffix.lower()
    if suffix == ".vhdr":
        brainvision.check_header(path)
    if suffix == ".nxe" and path.stat().st_size % 128:  # it has no header that could be checked
        raise InputError("it does not hold whole samples of 64 channels. Copy or export it again.")
    raw = _opened(path)
    limits.require_channels(len(raw.ch_names))
    if not raw.n_times:
        raise InputError("it holds no samples. Copy or export the file again.")
    _require_whole(raw, path)
    source = from_raw(raw, brainvision.unknown_units(path) if suffix == ".vhdr" else None)
    breaks = [
        note
        for note in source.annotations
        if note.onset_s > 0 and note.text.startswith(("New Segment", "boundary"))
    ]
    if breaks:
        notify(
            f"it was paused or cut {len(breaks)} time(s), first at {breaks[0].onset_s:g} s. Those pauses are not "
            "in the data, so later times count recorded EEG only."
        )
    return source
