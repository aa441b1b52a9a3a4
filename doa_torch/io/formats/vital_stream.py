"""The packets of a .vital file, by VitalRecorder's "Vital File Format Specification".

The `vitaldb` package makes a Python object of every record, and cannot tell a cut file from a whole one.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from doa_torch.errors import InputError
from doa_torch.io import limits

WAVE = 1
NUMBER = 2
TEXT = 5

_TRACK_PACKET = 0
_RECORD_PACKET = 1
_COMMAND_PACKET = 6
_DEVICE_PACKET = 9
_RESET_EVENTS = b"\x06"
_DTYPES = dict(enumerate(("<f4", "<f8", "i1", "u1", "<i2", "<u2", "<i4", "<u4"), 1))
_PACKET_HEAD = struct.Struct("<BI")
_RECORD_HEAD = struct.Struct("<HdH")
# After a track's unit: its display's range and colour, rate, gain, offset, meaning, device, and its records' bytes.
_TRACK_TAIL = struct.Struct("<12xfddxII")
_GZIP = 31  # zlib's name for a stream with gzip's header and checksum
_BLOCK = 2**20
_DAMAGED = "it is damaged. Copy or export the file again."


@dataclass
class VitalTrack:
    """`stamps` and `payloads` hold its records, if they were asked for."""

    name: str  # device/track
    kind: int
    dtype: str
    unit: str
    sfreq: float
    gain: float
    offset: float
    n_packed_bytes: int  # of all its records, if they lie in one block
    is_wanted: bool = False
    first_stamp: float = math.inf
    stamps: list[float] = field(default_factory=list)
    payloads: list[bytes] = field(default_factory=list)

    def records(self) -> list[tuple[float, bytes]]:
        """In the order of time. Files that were merged hold those of their overlap twice."""
        return sorted(dict.fromkeys(zip(self.stamps, self.payloads)), key=lambda record: record[0])

    def samples(self, payload: bytes) -> np.ndarray:
        """Those of a wave's record, as stored. The last record of a cut file has fewer than it states."""
        n_stated = int.from_bytes(payload[:4], "little")
        stored = memoryview(payload)[4:]
        return np.frombuffer(stored, self.dtype, min(n_stated, len(stored) // np.dtype(self.dtype).itemsize))

    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """The stamps and values of a track of numbers."""
        size = np.dtype(self.dtype).itemsize
        whole = [(stamp, payload[:size]) for stamp, payload in self.records() if len(payload) >= size]
        values = np.frombuffer(b"".join(payload for _, payload in whole), self.dtype)
        return np.array([stamp for stamp, _ in whole]), values.astype(np.float64)

    def texts(self) -> list[tuple[float, str]]:
        return [(stamp, _string(io.BytesIO(payload[4:]))) for stamp, payload in self.records()]


class VitalFile(NamedTuple):
    tracks: dict[str, VitalTrack]  # the wanted ones that have records
    first_stamp: float  # of all tracks
    minutes_behind_utc: int
    is_cut: bool


class _Unpacked(io.RawIOBase):
    """Unlike `gzip.open`, it gives all that a cut file holds, and works in blocks that leave other threads running."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.inflater = zlib.decompressobj(_GZIP)
        self.n_bytes = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            if self.inflater.eof:
                packed = self.inflater.unused_data or self.file.read(_BLOCK)
                if not packed.strip(b"\0"):
                    return 0
                self.inflater = zlib.decompressobj(_GZIP)
            else:
                packed = self.inflater.unconsumed_tail or self.file.read(_BLOCK // 8)
            block = self.inflater.decompress(packed, len(buffer))
            if block or not packed:
                self.n_bytes += len(block)
                limits.require_unpacked(self.n_bytes)
                buffer[: len(block)] = block
                return len(block)


def _string(fields: BinaryIO) -> str:
    return fields.read(int.from_bytes(fields.read(4), "little")).decode("utf-8", "replace")


def _device(packet: bytes) -> tuple[int, str]:
    fields = io.BytesIO(packet[4:])
    kind = _string(fields)
    return int.from_bytes(packet[:4], "little"), _string(fields) or kind


def _track(packet: bytes, devices: dict[int, str]) -> tuple[int, VitalTrack]:
    number, kind, value_format = struct.unpack_from("<HBB", packet)
    fields = io.BytesIO(packet[4:])
    name = _string(fields)
    unit = _string(fields)
    tail = fields.read().ljust(_TRACK_TAIL.size, b"\0")  # older writers end sooner
    sfreq, gain, offset, device, n_bytes = _TRACK_TAIL.unpack_from(tail)
    if device and device in devices:
        name = f"{devices[device]}/{name}"
    return number, VitalTrack(name, kind, _DTYPES.get(value_format, ""), unit, sfreq, gain, offset, n_bytes)


def _take(stream: BinaryIO, n_bytes: int) -> bytes:
    """Block by block, as a damaged packet may claim gigabytes."""
    if n_bytes <= _BLOCK:
        return stream.read(n_bytes)
    return b"".join(stream.read(min(_BLOCK, left)) for left in range(n_bytes, 0, -_BLOCK))


def _skip(stream: BinaryIO, n_bytes: int) -> bool:
    """Whether there were so many."""
    while n_bytes > 0 and (block := stream.read(min(_BLOCK, n_bytes))):
        n_bytes -= len(block)
    return n_bytes <= 0


class _Body:
    """The packets after the header."""

    def __init__(self, stream: BinaryIO, is_packed: bool, is_wanted: Callable[[VitalTrack], bool]) -> None:
        self.stream = stream
        self.is_packed = is_packed
        self.is_wanted = is_wanted
        self.devices: dict[int, str] = {}
        self.by_number: dict[int, VitalTrack] = {}
        self.by_name: dict[str, VitalTrack] = {}

    def read(self) -> bool:
        """Whether it ends with a whole packet."""
        while head := self.stream.read(_PACKET_HEAD.size):
            if len(head) < _PACKET_HEAD.size:
                return False
            kind, size = _PACKET_HEAD.unpack(head)
            if kind == _RECORD_PACKET and size >= _RECORD_HEAD.size:
                is_whole = self._read_record(size)
            else:
                is_whole = self._read_description(kind, size)
            if not is_whole:
                return False
        return True

    def _read_record(self, size: int) -> bool:
        head = self.stream.read(_RECORD_HEAD.size)
        if len(head) < _RECORD_HEAD.size:
            return False
        head_size, stamp, number = _RECORD_HEAD.unpack(head)
        n_left = size - _RECORD_HEAD.size
        track = self.by_number.get(number)
        if track is None:
            return _skip(self.stream, n_left)
        if stamp < track.first_stamp:
            track.first_stamp = stamp
        if track.is_wanted:
            payload = _take(self.stream, n_left)
            track.stamps.append(stamp)
            track.payloads.append(payload[head_size + 2 - _RECORD_HEAD.size :])
            return len(payload) == n_left
        if self.is_packed:
            n_left = max(n_left, track.n_packed_bytes - _PACKET_HEAD.size - _RECORD_HEAD.size)
        return _skip(self.stream, n_left)

    def _read_description(self, kind: int, size: int) -> bool:
        packet = _take(self.stream, size)
        if len(packet) < size:
            return False
        if kind == _DEVICE_PACKET:
            number, name = _device(packet)
            self.devices[number] = name
        elif kind == _TRACK_PACKET:
            number, track = _track(packet, self.devices)
            is_readable = track.kind == TEXT or bool(track.dtype)
            track.is_wanted = is_readable and self.is_wanted(track)
            # A device that was plugged in again describes its tracks anew.
            self.by_number[number] = self.by_name.setdefault(track.name, track)
        elif kind == _COMMAND_PACKET and packet[:1] == _RESET_EVENTS and "EVENT" in self.by_name:
            self.by_name["EVENT"].stamps.clear()
            self.by_name["EVENT"].payloads.clear()
        return True


def read_tracks(path: Path, is_wanted: Callable[[VitalTrack], bool]) -> VitalFile:
    """Go through the file once, and keep the records of the tracks that are wanted."""
    with path.open("rb") as file:
        unpacked = _Unpacked(file)
        stream = io.BufferedReader(unpacked, _BLOCK)
        try:
            if file.peek(2)[:2] != b"\x1f\x8b" or stream.read(4) != b"VITA":
                raise InputError("it is not a .vital file. Check that its extension matches its format.")
            (header_size,) = struct.unpack("<4xH", stream.read(6))
            header = stream.read(header_size)
            (minutes_behind_utc,) = struct.unpack_from("<h", header)
            body = _Body(stream, header[26:27] == b"\x01", is_wanted)
            is_whole = body.read() and unpacked.inflater.eof
        except (zlib.error, struct.error) as error:
            raise InputError(_DAMAGED) from error
    tracks = {name: track for name, track in body.by_name.items() if track.stamps}
    first_stamp = min((track.first_stamp for track in body.by_name.values()), default=math.inf)
    return VitalFile(
        tracks, first_stamp if math.isfinite(first_stamp) else 0, minutes_behind_utc, not is_whole
    )
