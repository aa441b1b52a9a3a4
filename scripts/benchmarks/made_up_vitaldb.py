"""Made-up operations in VitalDB's layout, written by its own package around EEG and BIS that are given."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import vitaldb

from doa_torch import datasets

SFREQ = 128
START = 4102444800.0  # the year 2100, as in VitalDB
_SHORT = 5  # the format's number for 16 bits
_MONITOR = (
    "ART_DBP ART_MBP ART_SBP BT ETCO2 FEO2 FIO2 HR INCO2 NIBP_DBP NIBP_MBP NIBP_SBP PLETH_HR PLETH_SPO2 "
    "RR_CO2 ST_II"
)
_VENTILATOR = (
    "COMPLIANCE ETCO2 EXP_DES EXP_SEVO FEN2O FEO2 FIN2O FIO2 INCO2 INSP_DES INSP_SEVO MAC MAWP_MBAR MV PEEP_MBAR "
    "PIP_MBAR RR_CO2 TV"
)
_PUMP = "CE CP CT RATE VOL"
# Each track of numbers, with the seconds between its values
_NUMBERS = {
    **{f"Solar8000/{name}": 2 for name in _MONITOR.split()},
    **{f"Primus/{name}": 7 for name in _VENTILATOR.split()},
    **{f"Orchestra/{drug}_{name}": 1 for drug in ("PPF20", "RFTN20") for name in _PUMP.split()},
    **{f"BIS/{name}": 1 for name in ("EMG", "SEF", "SR", "TOTPOW")},
    "Vigilance/SV": 2,
    "Vigilance/CO": 2,
}
_WAVES = {
    "SNUADC/ART": 500,
    "SNUADC/ECG_II": 500,
    "SNUADC/PLETH": 500,
    "Primus/AWP": 62.5,
    "Primus/CO2": 62.5,
}


def add_numbers(file: vitaldb.VitalFile, name: str, time_s: Sequence[float], values: Sequence[float]) -> None:
    file.add_track(name, [{"dt": START + at, "val": value} for at, value in zip(time_s, values)])


def _add_wave(
    file: vitaldb.VitalFile, name: str, samples: np.ndarray, sfreq: float, unit: str
) -> vitaldb.utils.Track:
    size = 2 * int(sfreq)
    starts = range(0, len(samples), size)
    packets = [{"dt": START + start / sfreq, "val": samples[start : start + size]} for start in starts]
    return file.add_track(name, packets, sfreq, unit)


def made_up_case(eeg: np.ndarray, bis: np.ndarray, seed: int = 0) -> vitaldb.VitalFile:
    """A case of 60 tracks. `eeg` is in microvolts at 128 Hz, and `bis` has a value for each second."""
    rng = np.random.default_rng(seed)
    duration_s = len(eeg) // SFREQ
    file = vitaldb.VitalFile()
    file.dtstart = START
    file.dtend = START + duration_s
    for name, samples in (("BIS/EEG1_WAV", eeg), ("BIS/EEG2_WAV", 0.8 * eeg + rng.normal(0, 1, len(eeg)))):
        _add_wave(file, name, (np.rint(samples * 20) / 20).astype(np.float32), SFREQ, "uV")
    add_numbers(file, "BIS/BIS", range(len(bis)), np.nan_to_num(bis).tolist())
    add_numbers(file, "BIS/SQI", range(len(bis)), np.where(np.isnan(bis), 0, 95).tolist())
    for name, step_s in _NUMBERS.items():
        time_s = np.arange(0, duration_s, step_s)
        values = 2.5 + 1.5 * np.sin(time_s / rng.uniform(300, 900))
        add_numbers(file, name, time_s.tolist(), values.round(2).tolist())
    for name, sfreq in _WAVES.items():
        beat = 200 * np.sin(np.arange(int(duration_s * sfreq), dtype=np.float32) * 7 / sfreq)
        counts = beat.astype(np.int16) + rng.integers(0, 2, len(beat), np.int16)
        _add_wave(file, name, counts, sfreq, "mmHg").fmt = _SHORT
    file.add_track("EVENT", [{"dt": START, "val": "Case started"}])
    return file


def write_case(root: Path, number: int, file: vitaldb.VitalFile, packed: bool = True) -> Path:
    """The service's files are packed, track by track. Others hold the packets as they came."""
    path = root / "vital_files" / f"{number:04}.vital"
    path.parent.mkdir(parents=True, exist_ok=True)
    file.to_vital(str(path), compresslevel=1, packed=packed)
    return path


def write_clinical_table(root: Path, subjects: Sequence[int], **more: str) -> Path:
    """The cases count from 1, and `subjects` has each one's patient."""
    numbers = np.arange(1, len(subjects) + 1)
    table = {
        "caseid": numbers,
        "subjectid": subjects,
        "casestart": 0,
        "age": 20 + 10 * numbers % 70,
        "sex": np.where(numbers % 2, "M", "F"),
        "asa": 1 + numbers % 3,
        "ane_type": "General",
        "dx": "Hernia, inguinal",
        **more,
    }
    root.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(table).to_csv(root / "clinical_data.csv", index=False, encoding="utf-8-sig")
    return root / "clinical_data.csv"


def write_practice_cases(root: Path, n_cases: int = 4) -> None:
    """Around simulated EEG. Scores on them mean nothing."""
    write_clinical_table(root, range(1, n_cases + 1), simulated="yes")
    for number, case in enumerate(
        datasets.Simulated(n_cases, duration_s=600, sfreq=SFREQ, channels=["Fp1"]), 1
    ):
        recording, labels = case.load()
        bis = np.interp(np.arange(600), labels.bis.time_s, labels.bis.values).round()
        write_case(root, number, made_up_case(recording.data[0].numpy(), bis, number))


if __name__ == "__main__":
    write_practice_cases(Path(sys.argv[1]))
