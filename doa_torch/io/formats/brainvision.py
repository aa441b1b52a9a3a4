"""The fields of a BrainVision header that MNE passes over."""

import re
from pathlib import Path

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.formats.companions import require_own
from doa_torch.io.formats.text import read_text
from doa_torch.io.grid import cell_at

_ASSUMED = {  # by MNE, whatever the header says
    "UseBigEndianOrder": "NO",
    "DataOffset": "0",
    "TrailerSize": "0",
    "ChannelOffset": "0",
    "SegmentHeaderSize": "0",
    "DataType": "TIMEDOMAIN",
    "SegmentationType": "NOTSEGMENTED",
    "Averaged": "NO",
    "Layers": "1",
}
_WIDTHS = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def _fields(path: Path) -> dict[str, str]:
    found = re.findall(r"^(\w+)[ \t]*=(.*)", read_text(path).partition("[Comment]")[0], re.MULTILINE)
    return {key.lower(): value.strip() for key, value in reversed(found)}


def _count(fields: dict[str, str], key: str) -> int:
    text = fields.get(key, "")
    return int(text) if text.isdigit() else 0


def check_header(path: Path) -> None:
    """Refuse a header that MNE would misread, or that does not fit its samples."""
    fields = _fields(path)
    n_chans = _count(fields, "numberofchannels")
    n_stated = _count(fields, "datapoints")
    limits.require_channels(n_chans)
    is_binary = fields.get("dataformat", "BINARY").upper() == "BINARY"
    readable = dict(_ASSUMED)
    if is_binary:
        readable["BinaryFormat"] = " ".join(_WIDTHS)
    for key, usual in readable.items():
        if (value := fields.get(key.lower())) and value.upper() not in usual.split():
            raise InputError(
                f"its header says {key}={value}, which cannot be read. Export it again with "
                f"{key}={usual.split()[-1]}, or as EDF."
            )
    for key in fields.keys() & {"datafile", "markerfile"}:
        require_own(path, fields[key])
    samples = path.parent / fields.get("datafile", "")
    if not (is_binary and n_chans and samples.is_file()):
        return
    n_times, rest = divmod(
        samples.stat().st_size, n_chans * _WIDTHS.get(fields.get("binaryformat", "").upper(), 2)
    )
    was_cut = (
        n_times < n_stated
        and fields.get("dataorientation", "").upper() != "VECTORIZED"
        and samples.stat().st_size % n_stated
    )
    if was_cut:
        notify(f"its header promises {n_stated} samples, but it holds {n_times}; read those.")
    elif rest or n_stated not in (0, n_times):
        raise InputError(
            f"{samples.name} does not hold {n_stated or 'whole'} samples of {n_chans} channels, as its header says. "
            "Copy or export both again."
        )


def unknown_units(path: Path) -> dict[int, str]:
    """The units of the channels that MNE leaves unscaled, by the channels' numbers."""
    described = {
        key: cell_at(value.split(","), 3)
        for key, value in _fields(path).items()
        if re.fullmatch(r"ch\d+", key)
    }
    return {
        int(key[2:]) - 1: unit
        for key, unit in described.items()
        if unit not in ("", "V", "mV", "µV", "uV", "nV")
    }
