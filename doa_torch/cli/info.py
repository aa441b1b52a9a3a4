"""doa-torch info: what was read, and how it was understood."""

from argparse import Namespace
from collections import Counter

import numpy as np

from doa_torch.cli.arguments import recording_from
from doa_torch.cli.messages import printable, say
from doa_torch.cli.sources import as_flags, data_set_at
from doa_torch.datasets import DataSet
from doa_torch.errors import InputError
from doa_torch.io.labels import described_spans
from doa_torch.io.ledger import described_counts
from doa_torch.io.naming import reworded
from doa_torch.io.recording import Recording
from doa_torch.pipeline.quality import QUALITY_WORDS, bad_electrodes, judge_seconds, sample_seconds

_MAX_LISTED = 12


def _listed(items: list[str]) -> str:
    text = "; ".join(items[:_MAX_LISTED])
    if len(items) > _MAX_LISTED:
        text += f"; and {len(items) - _MAX_LISTED} more"
    return text or "none"


def _gaps(recording: Recording) -> list[str]:
    edges = []
    offset = 0
    is_in_gap = False
    for piece in recording.pieces():
        missing = piece.isnan().any(0).numpy()
        edges += (offset + np.flatnonzero(np.diff(missing, prepend=is_in_gap))).tolist()
        offset += len(missing)
        is_in_gap = missing[-1]
    if is_in_gap:
        edges.append(offset)
    times = np.array(edges).reshape(-1, 2) / recording.sfreq
    return [f"{end - start:.3f} s at {start:.3f} s" for start, end in times]


def _markers(recording: Recording) -> list[str]:
    onsets: dict[str, list[float]] = {}
    for annotation in recording.annotations:
        onsets.setdefault(annotation.text, []).append(annotation.onset_s)
    markers = []
    for text, times_s in onsets.items():
        marker = f"{text} at {times_s[0]:g} s"
        if len(times_s) > 1:
            marker += f" ({len(times_s)} times)"
        markers.append(marker)
    return markers


def _channels(recording: Recording) -> list[str]:
    bads = bad_electrodes(recording)
    seconds = sample_seconds(recording, max(10, 4000 // len(recording.ch_names)))
    lines = [
        f"  {'channel':<20} {'site':<5} {'RMS (uV)':>8}  quality of {seconds.shape[1]} seconds, spread "
        "over the recording"
    ]
    for name, site, samples in zip(recording.ch_names, recording.sites, seconds):
        counts: Counter[str] = Counter()
        rms_uv = np.nan
        if recording.duration_s >= 1:
            counts.update(QUALITY_WORDS[judge_seconds(samples, recording.sfreq).numpy()].reshape(-1))
            rms_uv = float(samples.std(-1).nanmedian())
        shares = [f"{count / len(samples):.0%} {word}" for word, count in counts.most_common()]
        quality = ", ".join(shares) or "too short to judge"
        if name in bads:
            quality += f"; bad electrode: {bads[name]}"
        lines.append(f"  {name:<20} {site or '-':<5} {rms_uv:8.1f}  {quality}")
    return lines


def _show_data_set(data: DataSet) -> int:
    print(printable(f"{data.name}: {len(data)} recording(s) of {len(data.subjects)} subject(s)"))
    n_failed = 0
    width = max(len(case.name) for case in data)
    with reworded(as_flags):
        for case in data:
            try:
                recording, labels = case.load()
                shown = f"{len(recording.ch_names)} channel(s) at {recording.sfreq:g} Hz; "
                shown += described_spans(labels, recording.duration_s)
                if labels.row_counts.total():
                    shown += f"; {described_counts(labels.row_counts)}"
            except InputError as error:
                shown = "cannot be used"
                n_failed += 1
                say(f"error: {as_flags(str(error))}")
            print(printable(f"  {case.name:<{width}}  {shown}"))
    for name, why in data.left_out.items():
        print(printable(f"  {name} is left out: {as_flags(why)}"))
    return int(n_failed > 0)


def run(args: Namespace) -> int:
    if data := data_set_at(args, args.recording):
        return _show_data_set(data)
    recording = recording_from(args, args.recording)
    minutes, seconds = divmod(round(recording.duration_s), 60)
    facts = {
        "rate": f"{recording.sfreq:g} Hz, {recording.decisions['sfreq']}",
        "unit": recording.decisions["unit"],
        "length": (
            f"{recording.duration_s:g} s ({minutes // 60}:{minutes % 60:02}:{seconds:02}), "
            f"{recording.n_times} samples"
        ),
        "start": f"{recording.start:%H:%M:%S}" if recording.start else "not stated",
        "assumed": recording.decisions["assumed"] or "nothing more",
        "gaps": _listed(_gaps(recording)),
        "markers": _listed(_markers(recording)),
        "tracks": _listed(
            [f"{name} ({np.isfinite(track.values).sum()} values)" for name, track in recording.tracks.items()]
        ),
        "not EEG" if not args.channels else "not read": recording.decisions["left_out"] or "none",
        "channels": str(len(recording.ch_names)),
    }
    lines = [recording.name, *(f"{key:<9} {value}" for key, value in facts.items()), *_channels(recording)]
    print(printable("\n".join(lines)))
    return 0
