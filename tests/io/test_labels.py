import datetime

import numpy as np
import openpyxl
import pytest

from doa_torch import InputError, Notice, Recording
from doa_torch.datasets.manifest import Manifest
from doa_torch.io.label_files import read_label_file
from doa_torch.io.labels import Labels, Vocabulary, markers_from_bis
from doa_torch.io.recording import Track
from tests.support import edf_bytes, noise

MANIFEST = "path,subject,bads,induction,recovery\neeg/a.edf,Zoë,F7,1:30,0:03:20\n"
RECORDING = Recording(np.zeros(72_000), 10)
RECORDING.start = datetime.datetime(2024, 3, 4, 23, 30)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "eeg").mkdir()
    (tmp_path / "eeg" / "a.edf").write_bytes(
        edf_bytes([(label, b"uV", 100, noise(30_000), 200) for label in (b"Fp1", b"F7")])
    )

    def loaded(content, name="m.csv"):
        content.save(tmp_path / name) if name.endswith("xlsx") else (tmp_path / name).write_bytes(content)
        case = Manifest(tmp_path / name).cases[0]
        recording, labels = case.load()
        return case.subject, recording.bads, labels.markers

    return loaded


EXPECTED = ("Zoë", ["F7"], {"induction": 90, "recovery": 200})


@pytest.mark.parametrize(
    "content",
    [
        MANIFEST.encode(),
        MANIFEST.replace(",", "\t").encode("utf-16"),
        (
            "sep=;\r\nMy study;;\r\n\r\n"
            + MANIFEST.replace(",", ";").replace("1:30", "90,0").replace("/", "\\")
        ).encode("cp1252"),
        (
            MANIFEST.replace("path,subject", " File ,Patient").replace("induction", "Induction (s)")
            + ",,,,\n"
        ).encode("utf-8-sig"),
        MANIFEST.replace("recovery", "recovery,notes").replace("20\n", '20,"moved\ntwice"\n').encode(),
    ],
    ids=["plain", "utf16", "excel_de", "headings", "line_break_in_a_cell"],
)
def test_a_manifest_however_it_was_saved(load, content):
    assert load(content) == EXPECTED


def test_a_workbook_with_cells_formatted_as_times(load):
    book = openpyxl.Workbook()
    book.active.append(MANIFEST.split()[0].split(","))
    book.active.append(["eeg/a.edf", "Zoë", "F7", datetime.time(1, 30), datetime.time(0, 3, 20)])
    book.active["D2"].number_format = "h:mm"
    assert load(book, "m.xlsx") == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("1:30", "soon", "row 2: 'soon' is not a time"),
        ("1:30,0:03:20", '1.100,"200,5"', "thousands point"),
        ("1:30", "4:00", "recovery comes before induction"),
        ("0:03:20", "10:03:20", "past its end"),
        ("recovery", "recovry", "Did you mean recovery"),
        ("Zoë", "", "subject is empty"),
        ("F7", "F8", "no channel 'F8'"),
        ("a.edf", "b.edf", "b.edf: there is no such file"),
        ("20\n", "20\neeg/a.edf,Bo\n", "already in row 2"),
    ],
)
def test_a_wrong_manifest(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(MANIFEST.replace(old, new).encode())


@pytest.fixture
def german_labels(tmp_path):
    path = tmp_path / "l.csv"
    path.write_text("start;end;class\n0;1:30;Wach\n1:30;;LOC\n100;200,5;2\n150;;incision\n")
    return path


def test_a_label_file_gives_intervals_markers_and_events(german_labels):
    labels = Labels()
    read_label_file(german_labels, RECORDING, labels, Vocabulary({"induction": ["loc"]}, {"wach": 5}))
    assert [interval[:3] for interval in labels.intervals] == [(0, 90, "5"), (100, 200.5, "2")]
    assert labels.markers == {"induction": 90}
    assert labels.events == [(150, 0, "incision")]


def test_an_unknown_class_is_refused_with_its_row(german_labels):
    with pytest.raises(InputError, match="l.csv: row 2: 'Wach' is not a class"):
        read_label_file(german_labels, RECORDING, Labels(), Vocabulary())


def test_markers_from_bis():
    values = np.array([90, 70, 85, 65, 50, 85, 55, np.nan, 70, 80, 90])
    assert markers_from_bis(Track(100.0 * np.arange(11), values), 30) == {"induction": 170, "recovery": 870}
    assert markers_from_bis(Track(100.0 * np.arange(9), values[:9]), 30) == {"induction": 170}


def labelled(tmp_path, text, recording=RECORDING):
    (path := tmp_path / "l.csv").write_text(text)
    read_label_file(path, recording, labels := Labels(), Vocabulary.of(None, None))
    return labels


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("time (hh:mm)", "01:10"),
        ("time [ms]", "4200000"),
        ("Time (Min.)", "70"),
        ("TimeMinutes", "70"),
        ("minutes", "70"),
        ("Zeit in Sekunden", "4200"),
        ("when [mm:ss]", "70:00"),
        ("time", "70 min"),
        ("time", "12:40 am"),
        ("time", "2024-03-05T00:40:00"),
        ("time", "05.03.2024 00:40"),
        ("time (clock)", "0:40"),
        ("time (elapsed)", "1:10:00"),
        ("time,bis\nmin", "70"),
    ],
)
def test_one_time_however_it_is_written(tmp_path, heading, cell):
    header = f"{heading},-" if "\n" in heading else f"{heading},bis"
    if heading == "time (hh:mm)":  # at 01:10 on the clock this recording is still running
        with pytest.raises(InputError, match="4200 s from the start, or a clock time, 6000 s"):
            labelled(tmp_path, f"{header}\n{cell},40\n")
        header = "elapsed time (hh:mm),bis"
    assert labelled(tmp_path, f"{header}\n{cell},40\nTotal,40\n").bis.time_s.tolist() == [4200]


def test_clock_times_cross_midnight_and_need_a_start(tmp_path):
    text = "time,bis,sqi\n23:59:55,50,90\n00:00:00,60,5\n00:00:05,70,90\n"
    np.testing.assert_array_equal(labelled(tmp_path, text).bis, [[1795, 1800, 1805], [50, np.nan, 70]])
    with pytest.raises(InputError, match="'23:59:55'.*column start"):
        labelled(tmp_path, "time,bis\n23:59:55,50\n", Recording(np.zeros(9000), 10))


@pytest.mark.parametrize(
    ("rows", "markers", "told"),
    [
        ("23:37,LOC\n00:10,ROC", {"induction": 420, "recovery": 2400}, "read as a clock time. For minutes"),
        ("23:35,L.O.C.", {"induction": 300}, "read as a clock time. For minutes"),
        ("23:10,LOC", {"induction": 1390}, "As a clock time it would be -1200 s"),
        ("23:35,LOC\n2000,ROC", {"induction": 1415, "recovery": 2000}, "As a clock time it would be 300 s"),
    ],
)
def test_bare_times_are_clock_times_if_all_fit_the_clock(tmp_path, rows, markers, told):
    with pytest.warns(Notice, match=told):
        assert labelled(tmp_path, f"time,class\n{rows}\n").markers == markers


def test_a_heading_says_that_bare_times_are_minutes(tmp_path):
    assert labelled(tmp_path, "time (mm:ss),class\n23:35,LOC\n").markers == {"induction": 1415}


def test_intervals_in_minutes_and_an_unused_column(tmp_path):
    with pytest.warns(Notice, match="dose are not used"):
        labels = labelled(tmp_path, "start (min),finish (min),class,dose\n1,90,2,5\n")
    assert labels.intervals[0][:3] == (60, 5400, "2")


def test_a_manifest_gives_the_start_and_its_advice_works(load, tmp_path):
    (tmp_path / "eeg" / "b.csv").write_text("# fs=100\nFp1\n" + "\n".join(map(str, noise(20_000))))
    with pytest.raises(InputError, match="manifest's column start"):
        load(b"path,subject,induction\neeg/b.csv,a,1:36:30 PM\n")
    assert load(b"path,subject,start,induction\neeg/b.csv,a,13:35:00,1:36:30 PM\n")[2] == {"induction": 90}


@pytest.mark.parametrize("day", ["2026-03-{}", "{}.03.2026", "{}-Mar-2026", "{} MAR 26", "March {}, 2026"])
def test_dates_as_people_write_them(load, day):
    table = (
        f'path,subject,start,induction\neeg/a.edf,a,"{day.format(14)} 23:59:00","{day.format(15)} 0:00:30"\n'
    )
    assert load(table.encode())[2] == {"induction": 90}


def test_another_encoding(load, tmp_path):
    content = "path,subject\neeg/a.edf,Пациент\n".encode("cp1251")
    with pytest.warns(Notice, match="data.encoding"):
        load(content)
    assert Manifest(tmp_path / "m.csv", encoding="cp1251").subjects == ["Пациент"]
