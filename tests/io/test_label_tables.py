"""Every row of a label table is used, belongs to another patient, or is reported."""

import re
import zipfile
from datetime import datetime, time, timedelta, timezone
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_torch import InputError, Recording, datasets
from doa_torch.errors import notices_to
from doa_torch.io.label_files import read_label_file
from doa_torch.io.labels import Labels, Vocabulary
from tests.support import edf_bytes, noise

START = datetime(2026, 3, 14, 8, 12)
EDF = edf_bytes([(b"Fp1", b"uV", 100, noise(30_000), 200)])

pytestmark = pytest.mark.usefixtures("notices")


@pytest.fixture
def study():
    Path("study").mkdir()
    for name in ("p01", "p02"):
        Path(f"study/{name}.edf").write_bytes(EDF)


def workbook(name="labels.xlsx", edit=lambda _: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    edit(book)
    book.save(name)
    return Path(name)


def read(table, start=START, columns=()):
    """The labels of a recording of two hours."""
    if isinstance(table, str):
        Path("labels.csv").write_text(table, "utf-8")
        table = Path("labels.csv")
    recording = Recording(np.zeros(7200), 1)
    recording.start = start
    labels = Labels()
    read_label_file(table, recording, labels, Vocabulary.of(None, None), columns)
    return labels


def bis_of(labels):
    return dict(zip(*(part.tolist() for part in labels.valid_bis))) if labels.valid_bis else {}


def bis_by_subject(data):
    return {case.subject: bis_of(case.load()[1]) for case in data}


def said(notices, pattern):
    return any(re.search(pattern, notice) for notice in notices)


EACH_THEIR_OWN = {"p01": {180: 40}, "p02": {180: 95}}


@pytest.mark.parametrize(
    "text",
    [
        "subject,time,bis\np01,180,40\np02,180,95\n",
        "record_id,redcap_event_name,time,bis\np01,enrolment,,\np01,op,180,40\np02,op,180,95\n",
        "Zeit;Patient;BIS\n180;P-1;40\n180;P-2;95\n",
        "who,time,bis\np01.edf,180,40\np02.edf,180,95\n",
        "subject,time,bis\np01,180,40\np03,180,10\np02,180,95\n",
    ],
)
def test_one_table_labels_a_study(study, text):
    assert _share_one_file(text) == EACH_THEIR_OWN
    assert bis_by_subject(datasets.Folder("study", labels="all.csv")) == EACH_THEIR_OWN


def test_one_data_frame_labels_recordings_in_memory():
    table = pd.DataFrame({"subject": ["p01", "p02"], "time": 180, "bis": [40, 95]})
    recordings = {"p01": noise(30_000), "p02": noise(30_000)}
    for labels in (table, [table, table.copy()]):
        assert bis_by_subject(datasets.InMemory(recordings, labels, sfreq=100)) == EACH_THEIR_OWN


def test_rows_of_an_unknown_subject_are_reported(study, notices):
    Path("all.csv").write_text("subject,time,bis\np01,180,40\npo2,180,95\n")
    datasets.Folder("study", labels="all.csv")
    assert said(notices, "row 3: left out.*'po2'")
    assert said(notices, "no row for p02")


def test_a_table_that_tells_no_subjects_apart_cannot_label_a_folder(study):
    Path("all.csv").write_text("time,bis\n180,40\n")
    with pytest.raises(InputError, match="no column of subjects"):
        bis_by_subject(datasets.Folder("study", labels="all.csv"))


def test_subjects_under_other_names_are_not_guessed(study):
    Path("all.csv").write_text("record_id,time,bis\n1,180,40\n2,180,95\n")
    with pytest.raises(InputError, match="record_id names '1', '2', but not 'p01'"):
        bis_by_subject(datasets.Folder("study", labels="all.csv"))


def _share_one_file(text):
    Path("all.csv").write_text(text)
    Path("m.csv").write_text("path,subject,labels\nstudy/p01.edf,p01,all.csv\nstudy/p02.edf,p02,all.csv\n")
    return bis_by_subject(datasets.Manifest("m.csv"))


def test_a_shared_table_with_an_unused_column_gets_a_notice(study, notices):
    assert _share_one_file("bed,time,bis\n3,180,40\n") == {"p01": {180: 40}, "p02": {180: 40}}
    assert said(notices, "all who share it get all its rows")


def test_a_shared_table_with_unknown_names_is_refused(study):
    with pytest.raises(InputError, match="its column id names none of them"):
        _share_one_file("id,time,bis\n7,180,40\n8,180,95\n")


def test_a_patients_own_file_may_call_them_something_else(study, notices):
    Path("study/p01.csv").write_text("patient,time,bis\n4711,180,40\n")
    assert bis_by_subject(datasets.Folder("study"))["p01"] == {180: 40}
    assert said(notices, "'4711', taken to be p01")


def test_info_counts_the_rows(study, cli):
    Path("study/all.csv").write_text("subject,time,bis\np01,180,40\np01,180,41\np01,185,42\np02,180,95\n")
    _, out, err = cli("info study --labels study/all.csv")
    assert "4 label row(s): 2 used, 1 of other patients, 1 left out" in out
    assert "row 3: left out" in err


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 14), st.integers(1, 99)), min_size=1))
def test_no_row_goes_uncounted(rows):
    table = pd.DataFrame([("a", 0, 50), ("b", 0, 50), *rows], columns=["subject", "time", "bis"])
    with notices_to(lambda _: None):
        for case in datasets.InMemory({"a": noise(1500), "b": noise(1500)}, table, sfreq=100):
            labels = case.load()[1]
            expected = table[table.subject == case.subject].drop_duplicates("time")
            assert bis_of(labels) == dict(zip(expected.time, expected.bis))
            assert labels.row_counts["used"] == len(expected)
            assert labels.row_counts.total() == len(table)


def test_a_sheet_for_each_patient(study):
    workbook(p02=[["time", "bis"], [180, 95]], p01=[["time", "bis"], [180, 40]], notes=[["Ward 3"]])
    assert bis_by_subject(datasets.Folder("study", labels="labels.xlsx")) == EACH_THEIR_OWN


def test_sheets_among_which_no_rule_chooses_are_named():
    with pytest.raises(InputError, match="'first', 'second'"):
        read(workbook(first=[["time", "bis"], [1, 95]], second=[["time", "bis"], [1, 40]]))


def test_a_hidden_sheet_is_not_read():
    def hide(book):
        book["old"].sheet_state = "hidden"
        book.active = 1

    path = workbook(edit=hide, old=[["time", "bis"], [1, 95]], new=[["time", "bis"], [1, 40]])
    assert bis_of(read(path)) == {1: 40}


def test_a_workbook_beside_its_recording_labels_it(study):
    workbook("study/p01_labels.xlsx", Sheet1=[["time", "bis"], [180, 40]])
    assert bis_by_subject(datasets.Folder("study")) == {"p01": {180: 40}, "p02": {}}


def test_a_merged_cell_holds_for_each_of_its_rows():
    rows = [["start", "end", "class"], [0, 10, "awake"], [10, 20]]
    labels = read(workbook(edit=lambda book: book["a"].merge_cells("C2:C3"), a=rows))
    assert [interval[:3] for interval in labels.intervals] == [(0, 10, "5"), (10, 20, "5")]


def test_a_sheet_that_misstates_its_size():
    path = workbook(a=[["time", "bis"], [1, 40], [2, 41]])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert b'ref="A1:B3"' in members["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(b'ref="A1:B3"', b'ref="A1:B2"'))
    assert bis_of(read(path)) == {1: 40, 2: 41}


def test_a_formula_without_a_result_is_named():
    with pytest.raises(InputError, match="cell B2 holds a formula"):
        read(workbook(a=[["start", "end", "class"], [0, "=A2+10", "awake"]]))


@pytest.mark.parametrize("text", [" ", "x"])
def test_a_stray_cell_in_the_last_corner(text):
    path = workbook(edit=lambda book: book["a"].cell(1048576, 16384, text), a=[["time", "bis"], [1, 40]])
    assert bis_of(read(path)) == {1: 40}


def test_percentages_are_read_as_shown():
    def as_percent(book):
        book["a"]["C2"].number_format = "0%"

    assert bis_of(read(workbook(edit=as_percent, a=[["time", "bis", "sqi"], [1, 40, 0.95]]))) == {1: 40}


@pytest.mark.parametrize(
    "cell", [datetime(2026, 3, 14, 8, 15), time(8, 15), timedelta(minutes=3), 46095.34375, "08:15:00"]
)
def test_a_time_in_each_form_that_a_workbook_holds(cell):
    assert bis_of(read(workbook(a=[["time", "bis"], [cell, 40]]))) == {180: 40}


@pytest.mark.parametrize(
    "text",
    [
        "time,bis\n46095.34375,40\n46095.34381,41\n",
        "Zeit;BIS\n08:15:00;40\n08:15:05;41\n",
        "Ώρα,BIS\n08:15:00,40\n08:15:05,41\n",
        "time,bis\n2026-03-14T08:15:00+09:00,40\n2026-03-14T08:15:05+09:00,41\n",
        "Start time,08:12\ntime,bis\n180,40\n185,41\n",
        "time,bis\n180,40\n185,41\n\nChecked on the ward\n",
        "time,bis,sqi\n180,40,95%\n185,41,95 %\n",
    ],
)
def test_a_text_table_however_it_was_written(text):
    assert bis_of(read(text)) == {180: 40, 185: 41}


def test_a_workbooks_hours_and_minutes_are_a_clock_time():
    def without_seconds(book):
        book["a"]["A2"].number_format = "h:mm"

    assert bis_of(read(workbook(edit=without_seconds, a=[["time", "bis"], [time(8, 15), 40]]))) == {180: 40}


def test_stamps_in_another_zone_than_the_recordings():
    start = START.replace(tzinfo=timezone(timedelta(hours=1)))
    assert bis_of(read("time,bis\n2026-03-14 07:15:00Z,40\n", start)) == {180: 40}


@pytest.mark.parametrize("stamp", ["08:15:00", "08:15"])
def test_a_start_above_the_header_serves_a_recording_without_one(stamp):
    assert bis_of(read(f"Start time,08:12\ntime,bis\n{stamp},40\n", start=None)) == {180: 40}


def test_stamps_cut_to_minutes_are_spread(notices):
    rows = [f"14/03/2026 08:{15 + number // 12},{40 + number}" for number in range(36)]
    assert bis_of(read("\n".join(["time,bis", *rows]))) == {180 + 5 * n: 40 + n for n in range(36)}
    assert said(notices, "rows 2-37: .*spread")


def test_times_that_lost_their_hour_go_on_into_the_next(notices):
    assert bis_of(read("time,bis\n52:30.0,40\n02:30.0,41\n")) == {2430: 40, 3030: 41}
    assert said(notices, "lost their hours")


def test_a_point_among_semicolons_is_in_doubt():
    with pytest.raises(InputError, match=r"row 3: .*'2\.580' could have a thousands point"):
        read("time;bis\n980;40\n2.580;41\n")


def test_a_code_for_missing_is_no_level(notices):
    labels = read("time,moaas\n0,5\n60,-999\n120,1\n", columns=["moaas"])
    assert [cell.text for cell in labels.columns["moaas"]] == ["5", "1"]
    assert said(notices, "row 3: -999")


def test_an_induction_before_the_recording_is_reported(notices):
    assert read("time,class\n2026-03-14 07:17:00,induction\n2026-03-14 09:00:00,recovery\n").markers == {
        "induction": 0,
        "recovery": 2880,
    }
    assert said(notices, "row 2: the induction lies 3300 s before")


def test_a_manifests_early_induction_is_reported(study, notices):
    Path("m.csv").write_text("path,subject,start,induction\nstudy/p01.edf,p01,08:12:00,07:17:00\n")
    assert datasets.Manifest("m.csv")[0].load()[1].markers == {"induction": 0}
    assert said(notices, "induction lies 3300 s before")
