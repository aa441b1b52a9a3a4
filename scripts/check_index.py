"""Score depth indices on the recordings from other recorders that the model card lists. Each gets a column."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from doa_torch import Model, load_model, read_recording
from doa_torch.errors import notices_to
from doa_torch.index import faults

MAINTENANCE_S = 600  # at the start of each sevoflurane case
LOSS_OF_CONSCIOUSNESS_S = 300  # in the propofol recording


def each_channel(model: Model, paths: list[Path], fault: faults.Fault) -> pd.DataFrame:
    recordings = map(read_recording, paths)
    return pd.concat(
        model.predict(fault(eeg.numpy(), recording.sfreq), recording.sfreq)
        for recording in recordings
        for eeg in recording.data
    )


def sides(name: str, rows: pd.DataFrame, is_awake: bool) -> dict[str, float]:
    """In per cent of the readings."""
    read = rows.dropna(subset="index")
    is_wrong = read["index"] < 60 if is_awake else read["index"] > 60
    shares = {
        "wrong side of 60": is_wrong.mean(),
        "wrong and not uncertain": (is_wrong & (read.uncertain != 1)).mean(),  # an older model marks none
        "uncertain": read.uncertain.mean(),
        "in the waking alarm": read.alarm.mean(),
        "seconds with a reading, after 30 s": rows["index"][rows.time_s > 30].notna().mean(),
    }
    return {f"{name}: {measure} (%)": 100 * share for measure, share in shares.items()}


def scores(model: Model, data: Path) -> dict[str, float]:
    found = {}
    for name in ("small", "slow", "beta"):
        rows = model.predict(data / "without-alpha" / f"{name}.edf")
        found |= sides(f"simulated, {name}", rows, is_awake=False)

    operations = [model.predict(path) for path in sorted(data.glob("elsewhere/sevo*.tsv"))]
    found |= sides("sevoflurane", pd.concat(rows[:MAINTENANCE_S] for rows in operations), is_awake=False)
    found["sevoflurane: emergences caught"] = sum(rows.alarm[-30:].any() for rows in operations)

    resting = sorted(data.glob("elsewhere/rest*.edf"))
    found |= sides("awake", each_channel(model, resting, faults.gain(1)), is_awake=True)
    found |= sides("awake, on Fp1", pd.concat(map(model.predict, resting)), is_awake=True)
    found |= sides("awake with drift", each_channel(model, resting, faults.drift(300)), is_awake=True)

    index = model.predict(next(data.glob("propofol-loc/*.mat"))).set_index("time_s")["index"]
    found["propofol: median in the first minute"] = index[:60.0].median()
    found["propofol: median from 40 s after the loss"] = index[LOSS_OF_CONSCIOUSNESS_S + 40.0 :].median()

    # The alarm is armed only after anaesthesia.
    before = read_recording(data / "elsewhere" / "sevo1.tsv")
    for name in ("deep", "shallow"):
        after = read_recording(data / "suppression" / f"{name}.edf")
        anaesthesia = before.data[0, : round(MAINTENANCE_S * before.sfreq)].numpy()
        eeg = np.append(faults.resampled(anaesthesia, before.sfreq, after.sfreq), after.data[0].numpy())
        rows = model.predict(eeg, after.sfreq)[MAINTENANCE_S:]
        found |= sides(f"simulated suppression, {name}", rows, is_awake=False)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder laid out as for the tests")
    parser.add_argument("runs", nargs="*", help="runs or model files (default: the shipped index)")
    args = parser.parse_args()
    with notices_to(lambda _: None):
        columns = {run or "shipped": scores(load_model(run), args.data) for run in args.runs or [None]}
    print(pd.DataFrame(columns).round(1).to_string())
