"""Made-up cases in VitalDB's layout."""

import gzip
import shutil

import numpy as np
import pytest

from doa_torch import InputError, Notice, read_recording
from doa_torch.datasets import VitalDB
from scripts.benchmarks.made_up_vitaldb import add_numbers, made_up_case, write_case, write_clinical_table
from tests.support import patient

SUBJECTS = [71, 72, 71, 73, 74]


def operation(number, duration_s=600):
    recording, labels = patient(number, sfreq=128)
    bis = np.interp(np.arange(duration_s), *labels.valid_bis)
    return made_up_case(recording.data[0, : 128 * duration_s].numpy(), bis, number)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("vitaldb")
    write_clinical_table(root, SUBJECTS)
    for number in range(1, len(SUBJECTS) + 1):
        write_case(root, number, operation(number))
    return root


@pytest.fixture
def copied(root, tmp_path):
    return shutil.copytree(root, tmp_path / "vitaldb")


def only_case(root, file, **options):
    write_clinical_table(root, [1])
    write_case(root, 1, file, **options)
    return VitalDB(root)[0]


def numbers(cases):
    return [int(case.columns["caseid"]) for case in cases]


def test_a_patients_operations_are_one_subject(root):
    assert [case.subject for case in VitalDB(root)] == ["71", "72", "71", "73", "74"]


def test_the_clinical_table_gives_the_columns(copied):
    table = copied / "clinical_data.csv"
    table.write_text(table.read_text().replace(",40,F", ",>89,F"))
    first, second = VitalDB(copied)[:2]
    assert {"age": "30", "sex": "M", "dx": "Hernia, inguinal"}.items() <= first.columns.items()
    assert second.columns["age"] == "90"


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        ({"cases": [4, 2]}, [4, 2]),
        ({"cases": 3}, [3]),
        ({"n_cases": 2}, [1, 2]),
        ({"where": "age >= 50 and sex == 'M'"}, [3, 5]),
        ({"where": "age > 30", "cases": [1, 2, 3, 4], "n_cases": 2}, [2, 3]),
    ],
    ids=str,
)
def test_cases_are_chosen_by_number_count_and_table(root, choice, expected):
    assert numbers(VitalDB(root, **choice)) == expected


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"cases": [9]}, "no case 9"),
        ({"cases": ["one"]}, "whole number"),
        ({"n_cases": 0}, "n_cases"),
        ({"where": "weight > 3"}, "weight.*columns caseid, subjectid"),
        ({"where": "age + 1"}, "no condition"),
        ({"where": "age = 30"}, "no condition"),
        ({"where": "age > 200"}, "Widen"),
    ],
    ids=str,
)
def test_a_wrong_choice_is_named(root, choice, cause):
    with pytest.raises(InputError, match=cause):
        VitalDB(root, **choice)


@pytest.fixture(scope="module", params=[True, False], ids=["packed", "unpacked"])
def written_and_read(request, tmp_path_factory):
    """A file of VitalDB's own package, and the recording and labels that we read from it."""
    file = operation(1, 60)
    assert len(file.trks) == 60
    add_numbers(file, "Vigilance/SQI", [0], [1])
    case = only_case(tmp_path_factory.mktemp("case"), file, packed=request.param)
    return file, *case.load(["sevoflurane"])


def test_a_case_gives_the_eeg_that_was_written(written_and_read):
    file, recording, _ = written_and_read
    assert (recording.sfreq, recording.ch_names) == (128, ["BIS/EEG1_WAV", "BIS/EEG2_WAV"])
    np.testing.assert_array_equal(recording.data, file.to_numpy(recording.ch_names, 1 / 128).T)


def test_a_case_gives_its_bis_whatever_another_monitors_sqi(written_and_read):
    file, _, labels = written_and_read
    np.testing.assert_allclose(labels.bis.values, file.to_numpy(["BIS/BIS"], 1)[:, 0], rtol=1e-6)


def test_a_case_gives_the_track_that_is_asked_for(written_and_read):
    file, _, labels = written_and_read
    records = file.trks["Primus/EXP_SEVO"].recs
    expected = [(7.0 * n, 0, f"{record['val']:g}") for n, record in enumerate(records)]
    assert labels.columns == {"sevoflurane": expected}


def test_pumps_give_the_drugs_mass_whatever_the_solution(tmp_path):
    file = operation(1, 60)
    add_numbers(file, "Orchestra/RFTN20_RATE", [1], [10])
    add_numbers(file, "Orchestra/RFTN50_RATE", [30], [10])
    _, labels = only_case(tmp_path, file).load(["remifentanil_rate", "Orchestra/RFTN50_RATE", "Invos/SCO2_L"])
    assert labels.columns == {
        "remifentanil_rate": [(1, 0, "200"), (30, 0, "500")],
        "Orchestra/RFTN50_RATE": [(30, 0, "10")],
    }


def test_a_steady_value_is_repeated_seldom_and_no_change_moves(tmp_path):
    file = operation(1, 60)
    add_numbers(file, "Orchestra/PPF20_CE", range(40), [2] * 25 + [3] * 15)
    cells = only_case(tmp_path, file).load(["propofol_ce"])[1].columns["propofol_ce"]
    assert {cell.onset_s: cell.text for cell in cells} == dict(zip((0, 10, 20, 24, 25, 30, 39), "2222333"))


@pytest.fixture
def service(root, server):
    server.files["/cases"] = gzip.compress((root / "clinical_data.csv").read_bytes())
    for path in root.glob("vital_files/*"):
        server.files[f"/1.0.1/{int(path.stem)}.vital"] = path.read_bytes()
    return server


def test_only_the_chosen_cases_are_downloaded_and_only_once(service, capsys):
    for _ in range(2):
        assert numbers(VitalDB(url=service.url, where="sex == 'F'")) == [2, 4]
    assert sorted(request.path for request in service.requests) == [
        "/1.0.1/2.vital",
        "/1.0.1/4.vital",
        "/cases",
    ]
    assert "CC BY-NC-SA 4.0" in capsys.readouterr().err


def test_the_terms_are_shown_before_the_clinical_table_is_fetched(service, capsys):
    del service.files["/cases"]
    with pytest.raises(InputError):
        VitalDB(url=service.url)
    assert "CC BY-NC-SA 4.0" in capsys.readouterr().err


def test_cases_without_bis_are_not_downloaded(service, monkeypatch):
    monkeypatch.setattr("vitaldb.caseids_bis", {2, 5, 6000})
    assert numbers(VitalDB(url=service.url)) == [2, 5]


def test_a_file_that_the_service_lacks_or_has_cut_costs_one_case(service):
    del service.files["/1.0.1/2.vital"]
    service.files["/1.0.1/3.vital"] = service.files["/1.0.1/3.vital"][:-5]
    service.faults["/1.0.1/4.vital"] = ["damage", "cut"]
    cases = VitalDB(url=service.url)
    assert numbers(cases) == [1, 4, 5]
    assert list(cases.left_out) == ["0002.vital", "0003.vital"]


def test_a_page_in_place_of_the_table_is_not_kept(service, tmp_path):
    service.files["/cases"] = b"<html>Log in"
    with pytest.raises(InputError, match="by hand"):
        VitalDB(url=service.url)
    assert not list(tmp_path.rglob("*.csv"))


def test_with_a_root_nothing_is_asked_for(copied, service):
    (copied / "vital_files/0002.vital").unlink()
    cases = VitalDB(copied, cases=[1, 2], url=service.url)
    assert (numbers(cases), list(cases.left_out), service.requests) == ([1], ["0002.vital"], [])


def test_a_corrupt_concentration_is_missing(tmp_path):
    file = operation(1, 60)
    add_numbers(file, "Orchestra/RFTN50_CE", [1, 2, 3], [2, 9.6e5, 3])
    with pytest.warns(Notice, match="RFTN50_CE lie outside 0 to 50"):
        _, labels = only_case(tmp_path, file).load(["Orchestra/RFTN50_CE"])
    assert [cell.text for cell in labels.columns["Orchestra/RFTN50_CE"]] == ["2", "3"]


def test_a_case_that_is_known_to_mix_two_monitors_is_left_out(copied, monkeypatch):
    monkeypatch.setattr("doa_torch.datasets.vitaldb._UNUSABLE", (2,))
    cases = VitalDB(copied)
    assert 2 not in numbers(cases)
    assert "two monitors" in cases.left_out["0002.vital"]


def test_twice_the_samples_that_the_stamps_allow_are_refused(tmp_path):
    file = operation(1, 120)
    track = file.trks["BIS/EEG1_WAV"]
    track.recs += [packet | {"dt": packet["dt"] + 0.3} for packet in track.recs]
    track.recs.sort(key=lambda packet: packet["dt"])
    file.to_vital(str(tmp_path / "a.vital"), packed=False)
    with pytest.raises(InputError, match="two monitors"):
        read_recording(tmp_path / "a.vital")
