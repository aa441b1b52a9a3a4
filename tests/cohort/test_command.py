"""doa-torch cohort, and the settings that the commands record."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from doa_torch import __version__, datasets, measure_cohort
from doa_torch.cli.main import main
from tests.cohort.signals import SFREQ, coloured
from tests.support import edf_bytes

pytestmark = pytest.mark.slow

MANIFEST = """path,subject,induction,age,excess,site,drug,index
p1.edf,p1,40,71,-2.5,007,<b>$a$</b>,x
p2.edf,=p2,40,,1,012,sevo,y
"""


def write_study(folder):
    for seed in (1, 2):
        signal = coloured(peak_hz=10, duration_s=180, seed=seed)
        (folder / f"p{seed}.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", SFREQ, signal, 500)]))
    (folder / "manifest.csv").write_text(MANIFEST)


@pytest.fixture(autouse=True)
def study(tmp_path):
    write_study(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr("doa_torch.cohort.page.write_cohort_page", lambda *_: [])


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """The folder of a study with groups, a label to rank against, and settings of its own."""
    top = tmp_path_factory.mktemp("reported")
    write_study(top)
    (top / "p1_moaas.csv").write_text("time,moaas\n30,5\n100,3\n170,1\n")
    (top / "manifest.csv").write_text(
        MANIFEST.replace("index", "labels").replace(",x", ",p1_moaas.csv").replace(",y", ",")
    )
    flags = "--by drug --against moaas --bandwidth 2 --features higuchi_dimension".split()
    assert main(["cohort", str(top / "manifest.csv"), "--out", str(top / "out"), *flags]) == 0
    return top / "out"


@pytest.mark.parametrize(
    "words",
    [
        f"doa_torch {__version__}",
        "bandwidth of 2 Hz",
        "Higuchi T.",
        "largest interval 10 samples",
        "to 30 s before induction",
        "it has no recovery",
    ],
)
def test_the_report_tells_what_was_done(reported, words):
    assert words in (reported / "report.html").read_text()


def test_the_report_keeps_a_groups_name_as_text(reported):
    page = (reported / "report.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;" in page


def test_each_figure_is_saved_as_png_and_pdf(reported):
    figures = {path.name for path in (reported / "figures").iterdir()}
    assert figures == {
        f"{name}.{kind}"
        for name in ("spectra", "spectrograms", "courses", "pk", "kept_1")
        for kind in ("png", "pdf")
    }


def test_a_study_in_its_own_folder_can_be_repeated_and_leaves_nothing_outdated(cli):
    Path("manifest.csv").unlink()
    assert cli("cohort . --out . --spectrograms").code == 0
    assert cli("cohort . --out .").code == 0
    assert pd.read_csv("summary.csv").recording.tolist() == ["p1.edf", "p2.edf"]
    assert pd.read_csv("left_out.csv").subject.notna().all()
    assert not Path("spectrograms").exists()


def test_the_summary_carries_the_manifests_columns(cli, no_figures):
    assert cli("cohort manifest.csv --out out").code == 0
    table = pd.read_csv("out/summary.csv", dtype=str, keep_default_na=False).query("phase == 'all'")
    assert table.loc[:, :"manifest_index"].to_numpy().tolist() == [
        ["p1", "p1.edf", "all", "71", "-2.5", "007", "<b>$a$</b>", "x"],
        ["'=p2", "p2.edf", "all", "", "1.0", "012", "sevo", "y"],
    ]


def test_python_on_one_thread_gives_the_tables_of_the_command_on_two(cli, no_figures):
    assert (
        cli("cohort manifest.csv --out out --jobs 2 --bands spindle=12-16 --phase late=end-1min..end").code
        == 0
    )
    options = {"bands": {"spindle": (12, 16)}, "phases": {"late": "end-1min..end"}, "n_jobs": 1}
    measure_cohort(datasets.Manifest("manifest.csv"), **options).save("python")
    for name in ("summary.csv", "spectra.csv", "group_spectra.csv"):
        assert Path("out", name).read_text() == Path("python", name).read_text()


def test_a_spectrogram_averages_to_the_spectrum(cli, no_figures):
    assert cli("cohort manifest.csv --out out --spectrograms").code == 0
    levels = pd.read_csv("out/spectrograms/p1.csv").query("quality == 'ok'").filter(like="db_")
    spectrum = pd.read_csv("out/spectra.csv").query("subject == 'p1' and phase == 'all'")
    np.testing.assert_allclose(10 * np.log10((10 ** (levels / 10)).mean()), spectrum.db, atol=0.01)


def test_a_spectrogram_is_empty_in_a_rejected_window(cli, no_figures):
    assert cli("cohort manifest.csv --out out --spectrograms").code == 0
    first = pd.read_csv("out/spectrograms/p1.csv").iloc[0]
    assert first.quality == "settling" and first.filter(like="db_").isna().all()


def test_a_bad_recording_is_reported_and_the_rest_are_done(cli, no_figures):
    Path("p1.edf").write_bytes(b"not EEG")
    cli("cohort manifest.csv --out out").fails_with("p1.edf")
    assert pd.read_csv("out/summary.csv").recording.unique().tolist() == ["p2.edf"]
    assert pd.read_csv("out/left_out.csv").iloc[0, :3].tolist() == ["p1", "p1.edf", "the recording"]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("p1.edf --out out", "no study"),
        ("none.csv --out out", "no none.csv"),
        ("manifest.csv --out p1.edf", "Name a folder"),
        ("manifest.csv --out out --by weight", "no column 'weight'"),
        ("manifest.csv --out out --bands alpha=12-8", "rising frequencies"),
        ("manifest.csv --out out --bands alpha", "needs a name and a value"),
        ("manifest.csv --out out --phase all=start..end", "whole recording"),
        ("manifest.csv --out out --length-s 0.5", "at least 1 s"),
        ("manifest.csv --out out --features nothing", "--features"),
        ("manifest.csv --out out --order 9", "order"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(cli, words, expected):
    cli(f"cohort {words}").fails_with(expected)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("summary.csv", "subject,recording,phase,start,end\np1,p1.edf,awake,0,40\n"),
        ("suppression.csv", "subject,recording,start_s,end_s,class\np1,p1.edf,0,40,1\n"),
        ("settings.json", "{}"),
        ("figures/spectra.pdf", "mine"),
    ],
)
def test_a_users_file_is_not_overwritten(cli, name, text):
    Path("out/figures").mkdir(parents=True)
    Path("out", name).write_text(text)
    cli("cohort manifest.csv --out out").fails_with(name)
    assert Path("out", name).read_text() == text


@pytest.mark.parametrize(
    ("line", "file", "setting", "value"),
    [
        ("cohort manifest.csv --out out --order 4", "out/settings.json", "order", 4),
        ("features p1.edf --out f.csv --order 4", "f.csv.json", "order", 4),
        ("predict p1.edf --out p.csv --alarm-hold-s 9", "p.csv.json", "alarm_hold_s", 9),
        ("predict manifest.csv --out out --channels Fp1", "out/p2.csv.json", "channels", ["Fp1"]),
    ],
)
def test_each_command_records_its_version_and_settings(cli, no_figures, line, file, setting, value):
    assert cli(line).code == 0
    record = json.loads(Path(file).read_text())
    assert record["version"] == __version__ and record["settings"][setting] == value


def test_the_record_tells_models_apart(cli, depth_run):
    cli("predict p1.edf --out shipped.csv")
    cli("predict p1.edf --out mine.csv --model", depth_run)
    shipped, mine = (
        json.loads(Path(f"{name}.csv.json").read_text())["model"] for name in ("shipped", "mine")
    )
    assert (shipped["task"], mine["task"]) == ("index", "depth")
    assert shipped["weights_sha256"] != mine["weights_sha256"]
