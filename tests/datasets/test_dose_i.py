"""Made-up records in DOSE-I's layout."""

import hashlib
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from doa_torch import InputError, Notice, read_recording
from doa_torch.datasets import DOSEI
from tests.support import noise

CHANGES = {60: 0, 100: 1, 130: 0, 200: 1}
EEG = noise(2, 30_000)
STATIC = "ID,age,sex,ASA\n3,71,female,2\n"


def record(eeg=EEG, sfreq=124.28, changes=CHANGES, ratings=((30, 5), (80, 1))):
    rows = np.rint(np.arange(eeg.shape[1]) / sfreq * 250).astype(int)
    stamps = pd.date_range("2022-01-01 00:14:51", periods=rows[-1] + 1, freq="4ms")
    table = pd.DataFrame({"Time": np.char.replace(np.datetime_as_string(stamps, "ms"), "T", " ")})
    table["Intellivue/ECG_II"] = 0.25
    for number, signal in enumerate(eeg, 1):
        table[f"Intellivue/EEG_{number}"] = pd.Series(signal, rows)
    seldom = {
        "SOC": changes,
        "MOAAS": dict(ratings),
        "Propofol": {40: 50, 120: 20},
        "Misc": {190: "cough, once"},
    }
    for heading, cells in seldom.items():
        table[heading] = pd.Series({250 * time_s: cell for time_s, cell in cells.items()})
    return table


def write(root, table, number=3):
    (root / "data").mkdir(exist_ok=True)
    table.to_csv(root / f"data/10-{number:03}.csv", index=False)
    return root / f"data/10-{number:03}.csv"


def loaded(root, table, columns=()):
    write(root, table)
    return DOSEI(root)[0].load(columns)


@pytest.mark.parametrize("sfreq", [124.28, 125])
def test_the_eeg_has_its_own_rate_and_no_gap(tmp_path, sfreq):
    recording, _ = loaded(tmp_path, record(sfreq=sfreq))
    assert recording.sfreq == sfreq
    np.testing.assert_allclose(recording.data, EEG, atol=1e-4)


def test_one_record_is_read_alike_without_its_data_set(tmp_path):
    recording = read_recording(write(tmp_path, record()), unit="uV")
    assert recording.sfreq == pytest.approx(124.28, abs=0.01)
    np.testing.assert_allclose(recording.data, EEG, atol=1e-4)


def test_a_true_gap_stays_one(tmp_path):
    table = record(sfreq=125)
    table.loc[2500:2999, ["Intellivue/EEG_1", "Intellivue/EEG_2"]] = np.nan
    table.loc[5000, "Intellivue/EEG_2"] = np.nan
    expected = EEG.copy()
    expected[:, 1250:1500] = np.nan
    expected[1, 2500] = np.nan
    np.testing.assert_allclose(loaded(tmp_path, table)[0].data, expected, atol=1e-4)


def test_changes_of_consciousness_give_intervals_and_markers(tmp_path):
    recording, labels = loaded(tmp_path, record())
    assert labels.markers == pytest.approx({"induction": 60, "recovery": 200}, abs=0.01)
    assert [interval.is_conscious for interval in labels.intervals] == [True, False, True, False, True]
    edges_s = [0, *CHANGES, recording.duration_s]
    np.testing.assert_allclose(
        [span[:2] for span in labels.intervals], np.c_[edges_s[:-1], edges_s[1:]], atol=0.01
    )


def test_labels_stay_with_their_samples_where_the_rate_is_a_little_off(tmp_path):
    recording, labels = loaded(tmp_path, record(sfreq=124.1))
    assert labels.markers["recovery"] * recording.sfreq == pytest.approx(200 * 124.1, abs=1)


def test_a_record_that_begins_unconscious_has_no_recovery_before_its_induction(tmp_path):
    _, labels = loaded(tmp_path, record(changes={20: 1, 90: 0}))
    assert [interval.is_conscious for interval in labels.intervals] == [False, True, False]
    assert list(labels.markers) == ["induction"]


def test_ratings_and_boluses_are_columns(tmp_path):
    _, labels = loaded(tmp_path, record(), ["moaas", "propofol_bolus", "propofol_dose", "rass"])
    found = {
        name: {round(cell.onset_s): cell.text for cell in cells} for name, cells in labels.columns.items()
    }
    assert found == {
        "moaas": {30: "5", 80: "1"},
        "propofol_bolus": {40: "50", 120: "20"},
        "propofol_dose": {0: "0", 40: "50", 120: "70"},
    }


def test_an_unknown_state_is_refused(tmp_path):
    with pytest.raises(InputError, match="10-003.csv.*SOC holds 2"):
        loaded(tmp_path, record(changes={20: 2}))


@pytest.fixture
def zenodo(server):
    text = record(EEG[:, :1000]).to_csv(index=False)
    archives = {
        "data.zip": {"data/10-003.csv": text, "data/10-004.csv": text, "../outside.txt": ""},
        "static.zip": {"static/DOSE-I_static_data.csv": STATIC},
        "pEEG.zip": {},
    }
    listed = []
    for name, members in archives.items():
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            for member, content in members.items():
                archive.writestr(member, content)
        server.files[f"/{name}"] = packed.getvalue()
        checksum = f"md5:{hashlib.md5(packed.getvalue()).hexdigest()}"
        listed.append(
            {
                "key": name,
                "size": packed.tell(),
                "checksum": checksum,
                "links": {"self": f"{server.url}/{name}"},
            }
        )
    server.files["/record"] = json.dumps({"files": listed}).encode()
    return server


def test_a_download_gives_the_records_with_their_patients(zenodo):
    assert {case.subject: case.columns for case in DOSEI(url=f"{zenodo.url}/record")} == {
        "10-003": {"age": "71", "sex": "female", "asa": "2"},
        "10-004": {},
    }


def test_only_a_damaged_archive_is_downloaded_again(zenodo):
    zenodo.faults["/data.zip"] = ["damage"]
    for _ in range(2):
        assert len(DOSEI(url=f"{zenodo.url}/record")) == 2
    paths = sorted(request.path for request in zenodo.requests)
    assert paths == ["/data.zip", "/data.zip", "/record", "/static.zip"]


def test_a_download_shows_the_terms(zenodo, capsys):
    DOSEI(url=f"{zenodo.url}/record")
    assert "identify" in capsys.readouterr().err


def test_unpacking_leaves_no_archive_and_no_stray_file(zenodo, tmp_path):
    DOSEI(url=f"{zenodo.url}/record")
    assert not [*tmp_path.rglob("outside.txt"), *tmp_path.rglob("*.zip")]


def test_it_does_without_the_static_table(zenodo):
    del zenodo.files["/static.zip"]
    with pytest.warns(Notice, match="without its table of patients"):
        assert len(DOSEI(url=f"{zenodo.url}/record")) == 2


def test_it_cannot_do_without_the_records(zenodo):
    del zenodo.files["/data.zip"]
    with pytest.raises(InputError, match="data.zip: the server answers 404.*by hand"):
        DOSEI(url=f"{zenodo.url}/record")
