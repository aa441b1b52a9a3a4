"""Tables and exports as hospitals keep them."""

import unicodedata
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from doa_torch import Recording, datasets, read_recording
from doa_torch.io import label_parts
from doa_torch.io.label_files import read_label_file
from doa_torch.io.labels import Labels, Vocabulary
from doa_torch.io.missing import missing_cells
from doa_torch.io.names import name_key
from tests.support import edf_bytes, noise

pytestmark = pytest.mark.usefixtures("notices")


def manifest(rows, files=("a.edf", "b.edf"), **options):
    for seed, name in enumerate(files):
        Path(name).write_bytes(edf_bytes([(b"Fp1", b"uV", 100, noise(6000, seed=seed), 200)]))
    Path("study.csv").write_text(rows)
    return datasets.Manifest("study.csv", **options)


def labels_of(text, start=None):
    recording = Recording(np.zeros(72_000), 10)
    recording.start = start
    Path("labels.csv").write_text(text)
    labels = Labels()
    read_label_file(Path("labels.csv"), recording, labels, Vocabulary())
    return labels


@pytest.mark.parametrize(
    ("heading", "cells", "missing"),
    [
        ("age", "34 71 -999 999 UNK NA", "-999 999 UNK NA"),
        ("age", "34 71 99", ""),
        ("age", "34 71 -9.99E+02 999,0", "-9.99E+02 999,0"),
        ("asa", "1 3 99 none", "99 none"),
        ("rate", "20 400 999", ""),
        ("balance", "-300 800 -99", ""),
        ("premedication", "none midazolam n/a", "n/a"),
        ("site_id", "1 2 999", ""),
        ("incision_time", "10 20 999 -999", "-999"),
        ("anestart", "10 20 999 -99", ""),
        ("weight", "70 250 999", "999"),
    ],
)
def test_which_cells_are_missing(heading, cells, missing):
    assert missing_cells(heading, cells.split()) == set(missing.split())


@pytest.mark.parametrize("names", ["007 7", "Awake awake", "P-01 p1", "Zoë Zoe\u0308", "3.0 3"])
def test_these_are_one_name(names):
    assert len(set(map(name_key, names.split()))) == 1


@pytest.mark.parametrize("names", ["1_1 11", "A+ A- A", "<65 >65", "0.5 0.05", "-1 1", "कि का", "? !"])
def test_these_are_not(names):
    assert len(set(map(name_key, names.split()))) == len(names.split())


def test_a_sign_or_a_point_after_a_space_counts():
    assert name_key("RASS -1") != name_key("RASS 1")
    assert name_key(".5 mg") != name_key("5 mg")


def test_a_signal_quality_of_99_is_no_code():
    assert labels_of("time,bis,sqi\n5,50,99\n10,50,15\n").bis.values[0] == 50


def test_a_subject_with_two_spellings_keeps_its_rows():
    Path("bis.csv").write_text("subject,time,bis\nP1,5,90\n")
    cases = manifest("path,subject\na.edf,P1\nb.edf,p1\n", labels="bis.csv")
    assert all(case.load()[1].bis for case in cases)


def test_two_spellings_of_a_subject_are_one_patient(notices):
    assert manifest("path,subject\na.edf,007\nb.edf,7\n").subjects == ["007"]
    assert "'7' is taken for '007'" in notices[0]


def test_a_file_is_found_however_the_disk_spells_its_accents():
    cases = manifest("path,subject\nZoë.edf,z\n", [unicodedata.normalize("NFD", "Zoë.edf")])
    assert cases[0].recording().duration_s == 60


@pytest.mark.parametrize("command", ["info", "cohort --out out", "predict --out out"])
def test_a_manifest_with_other_headings_is_told_which_are_needed(cli, command):
    Path("study.csv").write_text("Study ID,EEG file\n1,a.edf\n2,b.edf\n")
    cli(command, "study.csv").fails_with("path and subject")


@pytest.mark.parametrize(("jump_at", "jump"), [(2, 1), (3, -1)])
def test_bis_runs_on_when_the_clocks_change(notices, jump_at, jump):
    start = datetime(2026, 3, 29, jump_at - 1, 30)
    seconds = range(0, 7000, 10)
    stamps = [start + timedelta(seconds=time_s + 3600 * jump * (time_s >= 1800)) for time_s in seconds]
    labels = labels_of("time,bis\n" + "".join(f"{stamp},50\n" for stamp in stamps), start)
    assert labels.bis.time_s.tolist() == list(seconds)
    assert "the clocks change" in notices[0]


@pytest.mark.parametrize("hour", [9, 1])
def test_an_hour_without_bis_that_fits_the_recording_stays_a_pause(hour):
    start = datetime(2026, 3, 29, hour, 30)
    seconds = [*range(0, 1800, 10), *range(5400, 7000, 10)]
    rows = "".join(f"{start + timedelta(seconds=time_s)},50\n" for time_s in seconds)
    assert labels_of(f"time,bis\n{rows}", start).bis.time_s.tolist() == seconds


@pytest.mark.parametrize(
    ("shown", "meant"),
    [
        ([95, 0, 0, 0, 95], [95, np.nan, np.nan, np.nan, 95]),
        ([40, 85, 0, 0], [40, 85, np.nan, np.nan]),
        ([30, 8, 0, 0, 12], [30, 8, 0, 0, 12]),
    ],
)
def test_a_bis_of_zero_counts_only_in_deep_suppression(notices, shown, meant):
    labels = labels_of("time,bis\n" + "".join(f"{5 * n},{value}\n" for n, value in enumerate(shown)))
    np.testing.assert_array_equal(labels.bis.values, meant)
    assert any("sensor is off" in notice for notice in notices) == np.isnan(meant).any()


def all_labels(case):
    _, labels = case.load(["propofol"])
    return labels.bis.values.tolist(), labels.markers, [cell.text for cell in labels.columns["propofol"]]


TABLES = {
    "bis": "time,bis\n5,90\n50,40\n",
    "events": "time,event\n20,LOC\n",
    "drugs": "time,propofol\n10,2.5\n",
}
ALL_LABELS = ([90, 40], {"induction": 20}, ["2.5"])


def test_a_patient_has_several_tables():
    for name, text in TABLES.items():
        Path(f"{name}.csv").write_text(text)
    assert (
        all_labels(manifest("path,subject,labels\na.edf,a,bis.csv; events.csv;drugs.csv\n")[0]) == ALL_LABELS
    )


@pytest.mark.parametrize("title", ["{}", "a {}"])
def test_a_workbooks_sheets_for_one_patient_all_count(title):
    book = openpyxl.Workbook()
    for name, text in TABLES.items():
        sheet = book.create_sheet(title.format(name))
        for line in text.split():
            sheet.append(line.split(","))
    book.save("labels.xlsx")
    assert all_labels(manifest("path,subject,labels\na.edf,a,labels.xlsx\n")[0]) == ALL_LABELS


def test_two_tables_of_bis_that_follow_each_other_are_joined():
    Path("late.csv").write_text("time,bis\n30,40\n")
    Path("early.csv").write_text("time,bis\n5,90\n")
    _, labels = manifest("path,subject,labels\na.edf,a,late.csv;early.csv\n")[0].load()
    assert labels.bis.values.tolist() == [90, 40]


def test_labels_for_all_work_with_a_manifest(cli):
    manifest("path,subject\na.edf,a\nb.edf,b\n")
    Path("bis.csv").write_text("subject,time,bis\na,5,90\na,50,40\nb,7,90\nb,55,40\n")
    Path("events.csv").write_text("subject,time,event\nb,20,LOC\n")
    assert (
        "BIS 7 to 55 s, induction at 20 s" in cli("info study.csv --labels bis.csv --labels events.csv").out
    )


def test_a_shared_table_is_read_once_and_again_when_it_changes(monkeypatch):
    Path("bis.csv").write_text("subject,time,bis\na,5,91\nb,5,47\n")
    cases = manifest("path,subject\na.edf,a\nb.edf,b\n", labels="bis.csv")
    readings = []
    find_headers = label_parts.find_headers
    monkeypatch.setattr(
        label_parts, "find_headers", lambda *given: readings.append(1) or find_headers(*given)
    )
    assert [case.load()[1].bis.values[0] for case in cases] == [91, 47]
    assert len(readings) == 1
    Path("bis.csv").write_text("subject,time,bis\na,5,92\nb,5,47\n")
    assert cases[0].load()[1].bis.values[0] == 92


def bilateral_export(first_row_s=0):
    stem = Path("cases/M-AB12-0102/DH0102/L0102")
    stem.parent.mkdir(parents=True)
    rows = [f"01/02/2030 08:00:{first_row_s + n:02}|30|90|-3276.8|0|-3276.8|0" for n in range(16)]
    rows = [row.replace("|-3276.8|0", "|-3276.8|0|70|90", 1) for row in rows]
    head = ["S_HDR3|Ch 1||Ch 2||Ch 3||Ch 4|", "Time" + "|DB13U01|SQI10" * 4]
    stem.with_suffix(".spa").write_text("\n".join(head + rows))
    stem.with_suffix(".t_a").write_text("01/02/2030 08:00:08")
    (400 * np.random.default_rng(0).normal(size=(16 * 128, 4))).astype("<i2").tofile(stem.with_suffix(".r4a"))
    return stem.parents[1]


@pytest.mark.parametrize(("channels", "bis"), [(None, 30), ("EEG2", 30), ("EEG3", 70)])
def test_each_side_of_a_bilateral_export_has_its_own_bis(channels, bis):
    tracks = read_recording(bilateral_export(), channels=channels).tracks
    assert (set(tracks), set(tracks["bis"].values)) == ({"bis", "sqi"}, {bis})


def test_a_trend_as_long_as_its_eeg_starts_with_it():
    assert read_recording(bilateral_export()).tracks["bis"].time_s.tolist() == list(range(16))


def test_a_monitors_printouts_do_not_cost_a_case_its_label_file():
    (bilateral_export() / "DSA_0102").mkdir()
    Path("cases/M-AB12-0102.csv").write_text("time,event\n5,LOC\n")
    (case,) = datasets.Folder("cases")
    assert case.load()[1].markers == {"induction": 5}


def test_philips_counts_are_not_taken_for_ges_microvolts(notices):
    start = datetime(2022, 12, 10, 12, 12, 40)
    counts = 2500 + np.random.default_rng(0).integers(-200, 200, 1250)
    stamps = (f"{start + timedelta(milliseconds=8 * n):%d-%m-%Y %H:%M:%S.%f}"[:-3] for n in range(1250))
    path = Path("NOM_EEG_ELEC_POTL_CRTXWaveExport.csv")
    path.write_text("".join(f"{stamp},{count},\n" for stamp, count in zip(stamps, counts)))
    read_recording(path)
    assert any("states no known unit" in notice for notice in notices)


def test_a_missing_site_is_no_hospital(cli):
    manifest("path,subject,induction,site\na.edf,a,30,north\nb.edf,b,30,NA\n")
    words = "tasks=[induction] labels.min_windows=3 protocol=cross_group protocol.cross_group.by=site"
    outcome = cli(f"train data=manifest data.path=study.csv {words}")
    assert outcome.code and "b.edf has no site" in outcome.err
