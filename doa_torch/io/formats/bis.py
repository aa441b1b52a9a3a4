"""A BIS monitor's export: raw EEG in .r2a or .r4a, its scale in .h_a, its start in .t_a, and the trend in .spa."""

import struct
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.io.formats.companions import beside
from doa_torch.io.formats.source import Asked, Channel, Source, monitor_track
from doa_torch.io.formats.text import read_text
from doa_torch.io.grid import cell_at
from doa_torch.io.recording import Track

# From Connor, "Emulation of the BIS engine" (2022), Table 3.
_SFREQ = 128
_GAIN = 1675.42688 / 32767
# In bytes from the start of .h_a.
_SHAPE_AT = 184
_GAINS_AT = 702
_OFFSETS_AT = 766
_OTHER_FILES = (b"\x89PNG", b"\xff\xd8\xff\xe0", b"\xff\xd8\xff\xe1", b"%PDF", b"PK\x03\x04")
_FIELDS = {"bis": "DB13U01", "sqi": "SQI10"}
# The blocks of a bilateral export, which has no combined one.
_LEFT = "Ch 1"
_RIGHT = "Ch 3"
_LATEST_STAMP_S = 60  # by which .t_a may miss the start of its export


def _scale(path: Path, n_chans: int) -> tuple[float, np.ndarray, np.ndarray, str]:
    """The rate, each channel's gain and offset, and where they come from."""
    if not (header := beside(path, ".h_a")):
        notify(
            f"there is no {path.stem}.h_a beside it, so {_SFREQ} Hz and {_GAIN:.4f} uV a count are assumed."
        )
        return (
            _SFREQ,
            np.full(n_chans, _GAIN),
            np.zeros(n_chans),
            f"{_SFREQ} Hz and {_GAIN:.4f} uV a count, for want of .h_a",
        )
    with header.open("rb") as file:
        content = file.read(2048)
    remedy = "Copy it again, or move it away to read the EEG at the usual scale."
    if len(content) < _OFFSETS_AT + 4 * n_chans:
        raise InputError(f"{header.name} is cut short. {remedy}")
    stated, sfreq = struct.unpack_from("<2h", content, _SHAPE_AT)
    gains, offsets = (
        np.array(struct.unpack_from(f"<{n_chans}f", content, at)) for at in (_GAINS_AT, _OFFSETS_AT)
    )
    is_plausible = (abs(gains) > 1e-4) & (abs(gains) < 100) & (abs(offsets) < 1e5)
    if stated != n_chans or sfreq < 10 or not is_plausible.all():
        raise InputError(
            f"{header.name} gives {stated} channels at {sfreq} Hz with a gain of {gains[0]:.3g}, which does not fit a "
            f"{path.suffix} file of {n_chans} channels. {remedy}"
        )
    return sfreq, gains, offsets, "the gain and offset of .h_a; readers that skip it get about 2% more"


def _moments(texts: list[str]) -> pd.DatetimeIndex:
    return pd.to_datetime([text.strip() for text in texts], format="%m/%d/%Y %H:%M:%S", errors="coerce")


def _origin(moments: pd.DatetimeIndex, source: Source) -> tuple[datetime, str]:
    """The moment of the EEG's first sample, on the trend's clock, and what tells it."""
    first = moments[0].to_pydatetime()
    if not source.start:
        return first, "its own first row"
    channel = source.channels[0]
    span_s = (moments[-1] - first).total_seconds() + 1
    late_s = (source.start - first).total_seconds()
    if late_s and abs(late_s) <= _LATEST_STAMP_S and abs(span_s - channel.n_times / (channel.sfreq or 1)) < 1:
        notify(
            f"its .t_a lies {late_s:g} s from the first row of .spa. "
            "As those rows last as long as the EEG, they are taken to start with it."
        )
        return first, "its own first row"
    return source.start, ".t_a"


def _trend(path: Path, source: Source) -> None:
    """Give the source its tracks, and a start if it has none."""
    lines = [line.split("|") for line in read_text(path).split("\n") if line.strip()]
    lines += [[], []]  # it may lack even its two lines of headings
    block_cells, names, *rows = lines
    blocks = pd.Series([cell.strip() or None for cell in block_cells]).ffill().tolist()
    places = {(block, name.strip()): n for n, (block, name) in enumerate(zip(blocks, names))}
    whole = [row for row in rows if len(row) >= len(names) - 1 > 0]
    moments = _moments([row[0] for row in whole])
    candidates = [block for block, name in places if name == _FIELDS["bis"]]
    if not candidates or moments.isna().all():
        raise InputError(f"it has no column {_FIELDS['bis']} with times.")

    def column(block: str, name: str) -> np.ndarray:
        place = places.get((block, name))
        cells = ["" if place is None else cell_at(row, place) for row in whole]
        return pd.to_numeric(pd.Series(cells).str.strip(), errors="coerce").to_numpy(float)[moments.notna()]

    origin, told_by = _origin(moments.dropna(), source)
    time_s = (moments.dropna() - origin).total_seconds().to_numpy()

    def tracks_of(block: str, ending: str = "") -> dict[str, Track]:
        return {
            kind + ending: monitor_track(time_s, column(block, name), kind) for kind, name in _FIELDS.items()
        }

    source.start = source.start or origin
    if _RIGHT in candidates and _LEFT in candidates:
        source.tracks = tracks_of(_LEFT) | tracks_of(_RIGHT, "/EEG3") | tracks_of(_RIGHT, "/EEG4")
        shown = f"BIS is that of the first channel's side, {_LEFT} for EEG1 and EEG2 and {_RIGHT} for the others, in"
    else:
        # The combined block comes last. Where it is empty, a channel's own stands in.
        filled = [block for block in candidates if (column(block, _FIELDS["bis"]) >= 0).any()]
        block = (filled or candidates)[-1]
        source.tracks = tracks_of(block)
        shown = f"the screen showed the block {block} of"
    source.assumed.append(f"{shown} .spa, whose times count from {told_by}")


def _start(path: Path) -> datetime | None:
    if not (timed := beside(path, ".t_a")):
        return None
    with suppress(InputError):
        if (moment := _moments([read_text(timed)[:30]])).notna().all():
            return moment[0].to_pydatetime()
    notify(f"{timed.name} holds no time, and is not used.")
    return None


def _add_trend(source: Source, path: Path) -> None:
    """Add the BIS and SQI of the .spa file. Without a usable one there is only a notice, as the EEG is whole."""
    if not (trend := beside(path, ".spa")):
        notify(f"there is no {path.stem}.spa beside it, so it has no BIS track.")
        return
    try:
        _trend(trend, source)
    except InputError as error:
        notify(f"it has no BIS track, as {trend.name} cannot be used: {error}")


def read_bis(path: Path, asked: Asked) -> Source:
    n_chans = int(path.suffix[2])
    with path.open("rb") as file:
        if file.read(8).startswith(_OTHER_FILES):  # it has no header by which to know it
            raise InputError(
                "it is a picture, a document or an archive, and not EEG. Name the monitor's export."
            )
    sfreq, gains, offsets, scale = _scale(path, n_chans)
    n_times, rest = divmod(path.stat().st_size, 2 * n_chans)
    if rest:
        notify("it is cut short within a sample; the whole ones are read.")

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        stored = np.fromfile(path, "<i2", n_chans * (stop - start), offset=2 * n_chans * start)
        counts = stored.reshape(-1, n_chans).T[picks]
        return (counts - offsets[picks, None]) * gains[picks, None]

    source = Source(
        [Channel(f"EEG{n + 1}", "uV", sfreq, n_times) for n in range(n_chans)], read, assumed=[scale]
    )
    source.start = _start(path)
    _add_trend(source, path)
    return source
