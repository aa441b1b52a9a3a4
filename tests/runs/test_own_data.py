import shutil

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

from doa_torch import InputError, Notice, train
from tests.support import edf_bytes, patient

JOB = ["tasks=[induction]", "protocol=cross_subject", "study=null", "model.steps=40"]
pytestmark = pytest.mark.usefixtures("no_page")


def save(path, number, sfreq=125, channels=("Fp1", "O2")):
    recording, labels = patient(number, sfreq, channels=channels)
    eeg, induction = recording.data.double().numpy(), labels.markers["induction"]
    if path.suffix == ".csv":
        pd.DataFrame(eeg.T, np.arange(eeg.shape[1]) / sfreq, channels).rename_axis("time").to_csv(
            path, sep=";", decimal=","
        )
    elif path.suffix == ".mat":
        scipy.io.savemat(path, {"eeg": eeg, "fs": sfreq, "labels": np.array(channels, object)})
    elif path.suffix == ".edf":
        signals = [(name.encode(), b"uV", sfreq, row, 400) for name, row in zip(channels, eeg)]
        path.write_bytes(edf_bytes(signals, events=[(induction, b"eyes shut")], patient_name=b"Smithson"))
    else:
        mne.io.RawArray(eeg / 1e6, mne.create_info(list(channels), sfreq, "eeg"), verbose="error").export(
            path, verbose="error"
        )
    return induction


def with_manifest(folder, rows, *overrides):
    """`rows` holds (file name, subject, and the arguments of `save`)."""
    lines = [
        f"{name},{subject},{save(folder / name, *arguments)}"
        for name, subject, *arguments in rows
        if not (folder / name).exists()
    ]
    if lines:
        (folder / "m.csv").write_text("\n".join(["path,subject,induction", *lines]))
    return train(folder / "run", "data=manifest", f"data.path={folder / 'm.csv'}", *JOB, *overrides)


@pytest.mark.slow
def test_four_formats_give_the_same_scores(tmp_path):
    scores = []
    for suffix in ("edf", "vhdr", "csv", "mat"):
        (tmp_path / suffix).mkdir()
        scores.append(
            with_manifest(tmp_path / suffix, [(f"{n}.{suffix}", f"p{n}", n) for n in (1, 2, 3)])
            .query("subject.isna() or subject == ''")
            .value
        )
    assert np.ptp(scores, axis=0).max() < 0.03 and 0.7 < scores[0][2] < 1


def test_mixed_rates_montages_and_names(tmp_path):
    rows = [
        ("1.edf", "=1+1", 1),
        ("2.edf", "@b", 2, 250),
        ("3.edf", "=1+1", 3),
        ("4.edf", "-c", 4, 200, ["Fp1"]),
    ]
    with pytest.warns(Notice) as notices:
        with_manifest(tmp_path, rows)
    said = " ".join(str(notice.message) for notice in notices)
    assert "resampled to 125" in said and "RP has no good electrode in 4.edf" in said
    predictions = pd.read_csv(tmp_path / "run/predictions.csv")
    assert predictions.groupby("subject")["split"].nunique().to_dict() == {"'=1+1": 1, "'@b": 1, "'-c": 1}
    assert not any(b"Smithson" in path.read_bytes() for path in tmp_path.glob("run/*.*"))


def test_a_folder_with_a_bad_file(tmp_path):
    for number in (1, 2):
        save(tmp_path / f"{number}.edf", number)
    (tmp_path / "3.edf").write_text("not EEG")
    job = ["data=folder", f"data.root={tmp_path}", "data.markers.induction=[eyes shut]", *JOB]
    with pytest.raises(InputError, match="3.edf.*on_bad_file=skip"):
        train(tmp_path / "run", *job)
    with pytest.warns(Notice, match="3.edf is left out"):
        assert set(train(tmp_path / "run", *job, "on_bad_file=skip").subject) == {"", "1", "2"}


def test_bids_with_the_state_in_events(tmp_path):
    for number in (1, 2):
        (folder := tmp_path / f"bids/sub-{number}/eeg").mkdir(parents=True)
        induction = save(folder / f"sub-{number}_task-op_eeg.vhdr", number)
        (folder / f"sub-{number}_task-op_events.tsv").write_text(
            f"onset\tduration\ttrial_type\n{induction}\tn/a\tLOC\n", "utf-8-sig"
        )
    assert set(train(tmp_path / "run", "data=bids", f"data.root={tmp_path / 'bids'}", *JOB).subject) == {
        "",
        "sub-1",
        "sub-2",
    }


@pytest.mark.slow
def test_a_real_bids_layout_with_the_state_in_the_task_name(tmp_path, real_data):
    root = shutil.copytree(real_data / "bids-sidecars", tmp_path / "bids", copy_function=shutil.copyfile)
    for number, sidecar in enumerate(sorted(root.rglob("*_eeg.json"))):
        start = 0 if "task-awake" in sidecar.name else 700
        eeg = patient(number, duration_s=1800)[0].data[:, 125 * start : 125 * (start + 120)] / 1e6
        mne.io.RawArray(eeg, mne.create_info(["Fp1"], 125, "eeg"), verbose="error").export(
            sidecar.with_suffix(".vhdr"), overwrite=True, verbose="error"
        )
    scores = train(tmp_path / "run", "data=bids", f"data.root={root}", *JOB)
    assert (
        scores.subject.nunique() == 3 and scores.query("subject == '' and metric == 'auc'").value.item() > 0.7
    )
