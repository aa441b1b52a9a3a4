"""EDF, EDF+ and BDF.

MNE upsamples mixed rates, takes an unknown unit for volts and closes the gaps of EDF+D. Avoiding those needs
the header and the records' times, which is nearly all of the format. The patient's fields are never parsed.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.filters import Filters, stated_filters
from doa_torch.io.formats.source import Asked, Channel, Source
from doa_torch.io.formats.text import decode_label
from doa_torch.io.recording import Annotation
from doa_torch.io.times import NO_DATE

_FIELD_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)
_TIMED_TEXTS = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\x00]*)")
_UNENDED_STAMP = re.compile(rb"\x14\x14(?=[+-]\d+\.?\d*[\x14\x15][^\x00])")  # some writers omit the zero byte
_BYTES_AT_ONCE = 2**22
_ANONYMISED = date(1985, 1, 1)


class _EdfSignal(NamedTuple):
    label: str
    unit: str
    gain: float
    offset: float
    start: int  # in samples, within a record
    size: int
    filters: Filters


def _number(field: bytes, meaning: str) -> float:
    try:
        value = float(field.strip(b"\x00 ").replace(b",", b"."))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"its header is damaged: the {meaning} is not a number. Export the file again.")
    return value


def _signals(block: bytes, n_signals: int) -> list[_EdfSignal]:
    edges = np.cumsum((0, *_FIELD_WIDTHS)) * n_signals
    signals = []
    start = 0
    for number in range(n_signals):
        label, _, unit, *ranges, prefiltering, samples = (
            block[edge + number * width :][:width] for edge, width in zip(edges, _FIELD_WIDTHS)
        )
        size = int(_number(samples, "number of samples in a record"))
        if size < 0:
            raise InputError("its header is damaged: a record has a negative length. Export the file again.")
        try:
            low, high, digital_low, digital_high = (_number(field, "range") for field in ranges)
            gain = (high - low) / (digital_high - digital_low) or np.nan
            offset = low - gain * digital_low
        except (InputError, ZeroDivisionError):  # matters only if this channel is wanted
            gain = offset = np.nan
        filters = stated_filters(prefiltering.decode("latin-1"))
        signals.append(
            _EdfSignal(decode_label(label), decode_label(unit), gain, offset, start, size, filters)
        )
        start += size
    return signals


def _start(header: bytes) -> datetime | None:
    with suppress(ValueError):
        day, month, year, hour, minute, second = (
            int(header[at : at + 2]) for at in (168, 171, 174, 176, 179, 182)
        )
        year += 1900 if year >= 85 else 2000
        start = datetime(year, month, day, hour, minute, second)
        if start.date() == _ANONYMISED:
            return datetime.combine(NO_DATE, start.time())
        return start
    return None


class _Records:
    """The file's records, and when each begins."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            header = file.read(256)
            if len(header) < 256 or not (header[:8].strip(b"\x00 ") == b"0" or header[1:8] == b"BIOSEMI"):
                raise InputError("it is not an EDF or BDF file. Check that its extension matches its format.")
            n_signals = int(_number(header[252:256], "number of signals"))
            limits.require_channels(n_signals)
            block = file.read(256 * max(n_signals, 0))
        if n_signals < 1 or len(block) < 256 * n_signals:
            raise InputError("its header is cut short, or lists no signal. Copy or export the file again.")
        self.signals = _signals(block, n_signals)
        self.width = 3 if header[1:8] == b"BIOSEMI" else 2
        self.start = _start(header)
        self.n_bytes = self.width * sum(signal.size for signal in self.signals)
        self.duration_s = _number(header[244:252], "duration of a record")
        promised = int(_number(header[236:244], "number of records"))
        if self.duration_s <= 0 or not self.n_bytes:
            raise InputError(
                "its records hold no signal. If it has only annotations, open the EEG's own file."
            )
        limits.require_duration(promised * self.duration_s)
        self.data_offset = self._data_offset(header[184:192], 256 * (n_signals + 1))
        self.count = self._count(path.stat().st_size - self.data_offset, promised)
        limits.require_duration(self.count * self.duration_s)
        self.onsets = np.arange(self.count) * self.duration_s
        self.annotations = self._read_annotations(
            must_be_timed=header[192:197] in (b"EDF+D", b"BDF+D"), must_be_stamped=self.count != promised
        )

    def _data_offset(self, field: bytes, usual: int) -> int:
        """The header's stated length and its number of signals may disagree. The file's size then decides."""
        stated = int(field) if field.strip().isdigit() else usual
        fitting = [
            size
            for size in (usual, stated)
            if size >= usual and (self.path.stat().st_size - size) % self.n_bytes == 0
        ]
        if stated == usual:
            return usual
        if not fitting:
            raise InputError(
                f"its header claims {stated} bytes, where its signals take {usual}, and its size fits "
                "neither. Export it again."
            )
        notify(
            f"its header claims {stated} bytes, where its signals take {usual}; {fitting[-1]} fits its "
            "size, and is used."
        )
        return fitting[-1]

    def _count(self, n_stored: int, promised: int) -> int:
        count, rest = divmod(max(0, n_stored), self.n_bytes)
        if not count:
            raise InputError("it ends before its first whole record. Copy or export the file again.")
        # A file that was cut off would hardly hold its promised records at some other length.
        fits_other_length = promised > 1 and n_stored % (promised * self.width) == 0
        has_wider_samples = 2 * count == 3 * promised and self.width == 2
        # With few records it often would, by chance.
        is_no_chance = (count >= promised or (count < promised - 1 and promised > 12)) and (
            rest or promised > 6
        )
        if fits_other_length and (rest or has_wider_samples) and is_no_chance:
            raise InputError(
                f"its header gives {promised} records of {self.n_bytes} bytes, but its size fits records of "
                f"{n_stored // promised}. "
                "The samples in a record, or their width, are stated wrongly. Export it again."
            )
        if promised not in (-1, count):
            notify(f"its header promises {promised} records, but it holds {count}; read those.")
        return count

    def _load(self, first: int, stop: int) -> np.ndarray:
        offset = self.data_offset + first * self.n_bytes
        return np.fromfile(self.path, np.uint8, (stop - first) * self.n_bytes, offset=offset).reshape(
            stop - first, -1
        )

    def _read_texts(self) -> tuple[np.ndarray, list[tuple[float, float, bytes]]]:
        """Each record's time stamp or NaN, and the onset, length and text of each annotation."""
        tracks = [signal for signal in self.signals if signal.label.lower().endswith("df annotations")]
        stamps = np.full(self.count, np.nan)
        found: list[tuple[float, float, bytes]] = []
        if not tracks:
            return stamps, found
        with self.path.open("rb", buffering=0) as file:
            for record in range(self.count):
                for track in tracks:
                    file.seek(self.data_offset + record * self.n_bytes + track.start * self.width)
                    entries = _TIMED_TEXTS.findall(
                        _UNENDED_STAMP.sub(b"\x14\x14\x00", file.read(track.size * self.width))
                    )
                    if entries and track is tracks[0] and entries[0][2].startswith(b"\x14"):
                        stamps[record] = float(entries[0][0])
                    for onset, length, texts in entries:
                        found += [(float(onset), float(length or 0), t) for t in texts.split(b"\x14") if t]
        return stamps, found

    def _read_annotations(self, must_be_timed: bool, must_be_stamped: bool) -> list[Annotation]:
        """The annotations. Where the records' stamps show gaps, `onsets` gains them too."""
        stamps, found = self._read_texts()
        origin = float(np.nan_to_num(stamps[0]))
        loses_its_stamps = self.count > 3 and np.isfinite(stamps[0]) and np.isnan(stamps[1:]).mean() > 0.5
        if loses_its_stamps and must_be_stamped:
            raise InputError(
                "its records do not lie where its header puts them, as their time stamps show. Export it again."
            )
        if np.all(np.diff(stamps) > 0.9 * self.duration_s) and np.isfinite(stamps[0]):
            late = np.diff(stamps, prepend=origin - self.duration_s) - self.duration_s
            self.onsets = self.onsets + np.cumsum(np.where(late > 2e-3, late, 0))
        elif must_be_timed:
            raise InputError(
                "it is discontinuous, but its records' times are missing or out of order. Export it again."
            )
        return [Annotation(onset - origin, length, decode_label(text)) for onset, length, text in found]

    def starts(self, size: int) -> np.ndarray:
        """The sample at which each record begins, for signals with `size` samples in a record."""
        return np.rint(self.onsets * (size / self.duration_s)).astype(np.int64)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signals = [self.signals[pick] for pick in picks]
        size = signals[0].size
        starts = self.starts(size)
        output = np.full((len(picks), stop - start), np.nan, np.float32)
        first, last = np.searchsorted(starts, [start - size + 1, stop])
        after_gaps = first + 1 + np.flatnonzero(np.diff(starts[first:last]) != size)
        edges = np.unique([*range(first, last, max(1, _BYTES_AT_ONCE // self.n_bytes)), *after_gaps, last])
        for begin, end in pairwise(edges):
            block = self._load(begin, end)
            low = max(start, starts[begin])
            high = min(stop, starts[end - 1] + size)
            for row, signal in zip(output, signals):
                if np.isnan(signal.gain):
                    raise InputError(
                        f"the header gives {signal.label} no valid range. Leave it out with --channels."
                    )
                digital = self._integers(
                    block[:, signal.start * self.width : (signal.start + size) * self.width]
                )
                values = digital.ravel()[low - starts[begin] : high - starts[begin]]
                row[low - start : high - start] = values * signal.gain + signal.offset
        return output

    def _integers(self, raw: np.ndarray) -> np.ndarray:
        if self.width == 2:
            return raw.view("<i2")
        return (
            raw[:, 2::3].view(np.int8).astype(np.int32) << 16
            | raw[:, 1::3].astype(np.int32) << 8
            | raw[:, ::3]
        )


def read_edf(path: Path, asked: Asked) -> Source:
    records = _Records(path)
    limits.require_duration(records.onsets[-1])
    lengths = {
        size: int(records.starts(size)[-1]) + size for size in {signal.size for signal in records.signals}
    }
    channels = [
        Channel(
            signal.label,
            signal.unit,
            round(signal.size / records.duration_s, 6),
            lengths[signal.size],
            signal.size > 0,
            signal.filters,
        )
        for signal in records.signals
    ]
    return Source(channels, records.read, annotations=records.annotations, start=records.start)
