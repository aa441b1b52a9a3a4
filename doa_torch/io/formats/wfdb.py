"""PhysioNet's WFDB records."""

from datetime import datetime
from pathlib import Path

import numpy as np

from doa_torch.errors import InputError, import_extra
from doa_torch.io import limits
from doa_torch.io.formats.companions import require_own
from doa_torch.io.formats.source import Asked, Channel, Source
from doa_torch.io.times import NO_DATE


def read_wfdb(path: Path, asked: Asked) -> Source:
    wfdb = import_extra("wfdb", "wfdb", "Reading WFDB records")
    name = str(path.resolve().with_suffix(""))
    header = wfdb.rdheader(name)
    limits.require_channels(header.n_sig)
    limits.require_duration((header.sig_len or 0) / header.fs)
    per_frame = getattr(header, "samps_per_frame", None) or [header.n_sig]
    limits.require_unpacked(8.0 * (header.sig_len or 0) * sum(per_frame))
    if len(files := set(getattr(header, "file_name", None) or ())) == 1:
        require_own(path, files.pop())
    try:
        record = wfdb.rdrecord(name, smooth_frames=False, return_res=32)
    except ValueError as error:
        raise InputError(
            f"its samples do not fit its header, which gives {header.sig_len} of {header.n_sig} signals. "
            "Copy all its files again."
        ) from error
    signals = record.e_p_signal
    channels = [
        Channel(label or f"EEG{n + 1}", unit or "mV", record.fs * n_per_frame, len(signals[n]))
        for n, (label, unit, n_per_frame) in enumerate(
            zip(record.sig_name, record.units, record.samps_per_frame)
        )
    ]
    start = None
    if record.base_time:
        start = datetime.combine(record.base_date or NO_DATE, record.base_time)
    return Source(
        channels,
        lambda picks, first, stop: np.stack([signals[pick][first:stop] for pick in picks]),
        start=start,
    )
