"""One operation of VitalDB: its EEG and BIS, and those of its other tracks that are asked for."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io.formats.vital import is_monitors_label, number_track, vital_source
from doa_torch.io.formats.vital_stream import NUMBER, WAVE, VitalTrack, read_tracks
from doa_torch.io.labels import Labels, Vocabulary, collect_labels
from doa_torch.io.naming import advising, naming
from doa_torch.io.reading import open_source
from doa_torch.io.recording import Annotation, Recording, Track

_EEG = ("BIS/EEG1_WAV", "BIS/EEG2_WAV")
_REPEAT_S = 10

# Each plain name's tracks, with the factor to its unit. Pumps count millilitres, of solutions that differ in strength.
PLAIN_NAMES: dict[str, dict[str, float]] = {
    "propofol_ce": {"Orchestra/PPF20_CE": 1},
    "remifentanil_ce": {"Orchestra/RFTN20_CE": 1, "Orchestra/RFTN50_CE": 1},
    "sevoflurane": {"Primus/EXP_SEVO": 1},
    "desflurane": {"Primus/EXP_DES": 1},
    "mac": {"Primus/MAC": 1},
    "propofol_rate": {"Orchestra/PPF20_RATE": 20},
    "propofol_dose": {"Orchestra/PPF20_VOL": 20},
    "propofol_cp": {"Orchestra/PPF20_CP": 1},
    "remifentanil_rate": {"Orchestra/RFTN20_RATE": 20, "Orchestra/RFTN50_RATE": 50},
    "remifentanil_dose": {"Orchestra/RFTN20_VOL": 20, "Orchestra/RFTN50_VOL": 50},
    "remifentanil_cp": {"Orchestra/RFTN20_CP": 1, "Orchestra/RFTN50_CP": 1},
    "bis_sr": {"BIS/SR": 1},
    "bis_sef": {"BIS/SEF": 1},
    "bis_emg": {"BIS/EMG": 1},
    "bis_sqi": {"BIS/SQI": 1},
    "heart_rate": {"Solar8000/HR": 1},
    "arterial_pressure": {"Solar8000/ART_MBP": 1},
    "cuff_pressure": {"Solar8000/NIBP_MBP": 1},
    "spo2": {"Solar8000/PLETH_SPO2": 1},
    "etco2": {"Primus/ETCO2": 1},
    "temperature": {"Solar8000/BT": 1},
}
# By how a track's name ends. The real files hold rare corrupt numbers, such as a concentration of 960,000.
_HIGHEST = {
    "_CE": 50,
    "_CP": 200,
    "_RATE": 2000,
    "_VOL": 5000,
    "_SEVO": 30,
    "_DES": 30,
    "/MAC": 10,
    "/SR": 100,
    "/SQI": 100,
    "/SEF": 64,
    "/EMG": 150,
    "/HR": 350,
    "_MBP": 400,
    "_SPO2": 100,
    "/ETCO2": 200,
    "/BT": 50,
}


def _plausible(name: str, track: Track) -> Track:
    highest = next((limit for ending, limit in _HIGHEST.items() if name.endswith(ending)), None)
    if highest is None:
        return track
    is_wild = (track.values < 0) | (track.values > highest)
    if is_wild.any():
        notify(
            f"{is_wild.sum()} value(s) of {name} lie outside 0 to {highest:,}, and are taken to mean missing."
        )
    return Track(track.time_s[~is_wild], track.values[~is_wild])


def _cells(track: Track) -> list[Annotation]:
    """A track as a label file's cells. A value that stays is repeated only seldom, as all tracks stay in memory."""
    time_s, values = track
    changes = np.diff(values) != 0
    is_kept = np.diff(time_s // _REPEAT_S, prepend=-1) > 0
    is_kept[1:] |= changes
    is_kept[:-1] |= changes | (np.diff(time_s) > _REPEAT_S)
    is_kept[-1:] = True
    rows = zip(time_s[is_kept].round(3).tolist(), values[is_kept].tolist())
    return [Annotation(onset_s, 0.0, f"{value:.6g}") for onset_s, value in rows]


def _merged(parts: list[Track]) -> Track:
    """The known values of several tracks, in the order of time."""
    time_s, values = np.concatenate(parts, axis=1)
    order = np.argsort(time_s, kind="stable")
    order = order[np.isfinite(values[order])]
    return Track(time_s[order], values[order])


def load_case(
    path: Path, channels: list[str] | None, columns: Collection[str] = ()
) -> tuple[Recording, Labels]:
    """Read the EEG and BIS of a .vital file, and the tracks that `columns` name."""
    factors = {column: PLAIN_NAMES.get(column, {column: 1}) for column in columns}
    asked = {name for tracks in factors.values() for name in tracks}
    present: set[str] = set()

    def is_wanted(track: VitalTrack) -> bool:
        present.add(track.name)
        if track.kind == WAVE:
            return track.name in _EEG
        return is_monitors_label(track) or (track.kind == NUMBER and track.name in asked)

    with advising("data.{}"), naming(path):
        file = read_tracks(path, is_wanted)
        if file.is_cut:
            raise InputError("it is cut short. Delete it, and download it again.")
        source = vital_source(file)
        if not source.channels:
            raise InputError("it has no EEG.")
        source.channels = [channel._replace(unit=channel.unit or "uV") for channel in source.channels]
        recording = open_source(source, str(path), channels=channels)
    labels = collect_labels(recording, Vocabulary())
    numbers = {name for name, track in file.tracks.items() if track.kind == NUMBER}
    for column, tracks in factors.items():
        parts = []
        for name in sorted(tracks.keys() & numbers):
            with naming(path):
                time_s, values = _plausible(name, number_track(file, name, source.drift))
            parts.append(Track(time_s, values * tracks[name]))
        if parts:
            labels.columns[column] = _cells(_merged(parts))
    labels.unused_columns = [
        name for name, tracks in PLAIN_NAMES.items() if name not in columns and tracks.keys() & present
    ]
    return recording, labels
