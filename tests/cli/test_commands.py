"""info, features, predict and monitor."""

import subprocess
import sys

import antropy
import numpy as np
import onnxruntime
import pandas as pd
import pytest

from doa_torch import functional as F
from doa_torch import load_model, read_recording
from doa_torch.pipeline.features import LAYERS
from tests.support import edf_bytes, needs_onnx, patient

EEG = patient(sfreq=250, channels=["O1", "Fp1"])[0].data[:, 250 * 200 : 250 * 260]


@pytest.fixture(autouse=True)
def edf(tmp_path):
    signals = [(label, b"uV", 250, row, 500) for label, row in zip((b"O1", b"=Fp1"), EEG)]
    (tmp_path / "a.edf").write_bytes(edf_bytes(signals, events=[(5, b"LOC")], patient_name=b"Smithson"))
    return tmp_path / "a.edf"


def test_info(cli):
    code, out, _ = cli("info a.edf")
    assert code == 0 and "Smithson" not in out
    assert all(
        fact in out
        for fact in ("250 Hz, from the file's header", "uV, from the file", "LOC at 5 s", "0:01:00")
    )


def test_features_equal_antropy_and_keep_text_as_text(cli, edf):
    assert cli("features a.edf --out f.csv --low 0 --notch --order 4").code == 0
    table = pd.read_csv("f.csv")
    assert table.channel.unique().tolist() == ["O1", "'=Fp1"] and table.time_s.max() == 60
    expected = antropy.perm_entropy(
        F.windows(read_recording(edf).data, 500).flatten(0, 1).numpy(), 4, normalize=True
    )
    np.testing.assert_allclose(table.pe, expected, atol=1e-6)


def test_every_feature_can_be_chosen(cli):
    assert cli(f"features a.edf --out f.csv --features {','.join(LAYERS)}").code == 0
    table = pd.read_csv("f.csv").query("quality == 'ok'")
    assert all(
        table.filter(regex=f"^{name}").max(axis=None) != 0 for name in LAYERS if name != "suppression_ratio"
    )


def test_a_run_lends_its_alphabet(cli, depth_run):
    for name, words in (("fixed.csv", ["--resample", 125]), ("lent.csv", ["--model", depth_run])):
        assert cli(f"features a.edf --out {name}", *words).code == 0
    fixed, lent = pd.read_csv("fixed.csv"), pd.read_csv("lent.csv")
    assert fixed.pe.equals(lent.pe) and not fixed.equals(lent)


def test_a_bad_file_does_not_cost_the_others(cli, tmp_path):
    (tmp_path / "b.edf").write_text("not EEG")
    cli("features b.edf a.edf --out f.csv").fails_with("b.edf")
    assert set(pd.read_csv("f.csv").recording) == {"a.edf"}


def test_predict_tells_its_channel_and_what_it_declined(cli):
    code, out, err = cli("predict a.edf --out p.csv")
    assert code == 0
    assert "using =Fp1" in err
    assert "No reading in" in out
    assert "not a medical device" in out


def test_predict_writes_its_columns_and_leaves_unknown_cells_empty(cli, tmp_path):
    assert cli("predict a.edf --out p.csv").code == 0
    assert (tmp_path / "p.csv").read_text().splitlines()[:2] == [
        "time_s,index,p_conscious,quality,alarm,sr,sef95,emg,technical_alarm,armed,uncertain",
        "1.0,,,settling,0,,,,0,0,",
    ]


def test_the_report_of_predict_does_not_name_the_patient(cli, tmp_path):
    assert cli("predict a.edf --out p.csv --report p.html").code == 0
    assert "Smithson" not in (tmp_path / "p.html").read_text()


def test_a_replay_prints_a_title_and_a_line_each_second(cli):
    replay = cli("monitor --replay a.edf --speed 0")
    assert replay.code == 0
    assert len(replay.out.splitlines()) == 61


def test_predict_and_a_replay_write_the_same_file(cli, tmp_path):
    assert cli("predict a.edf --out p.csv").code == 0
    assert cli("monitor --replay a.edf --speed 100 --out m.csv").code == 0
    assert (tmp_path / "m.csv").read_text() == (tmp_path / "p.csv").read_text()


def test_predict_takes_a_folder_and_a_bad_file_costs_no_other(cli, tmp_path, edf):
    (tmp_path / "ward").mkdir()
    for name, content in (("ward/a.edf", edf.read_bytes()), ("ward/b.edf", b"not EEG")):
        (tmp_path / name).write_bytes(content)
    for _ in range(2):  # the outputs of the first time are no recordings
        cli("predict . --out rows").fails_with("b.edf")
    assert (tmp_path / "rows/a.csv").read_text() == (tmp_path / "rows/ward/a.csv").read_text()
    assert (
        cli("predict a.edf ward/a.edf --out both").code == 0
        and len(list(tmp_path.glob("both/**/*.csv"))) == 2
    )
    cli("predict a.edf ward/a.edf --out one.csv").fails_with("Name a folder")


def test_a_feature_of_the_users_own(cli, tmp_path, edf, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "my_features.py").write_text("def swing(x):\n    return x.std(-1)\n")
    assert cli("features a.edf --out f.csv --low 0 --notch --features pe,my_features.swing").code == 0
    np.testing.assert_allclose(
        pd.read_csv("f.csv").swing, F.windows(read_recording(edf).data, 500).std(-1).flatten(), rtol=1e-5
    )


@pytest.mark.slow
def test_the_pe_papers_model_gives_a_probability_and_no_index(cli, pe_run):
    assert cli("predict a.edf --out pe.csv --report pe.html --model", pe_run).code == 0
    rows = pd.read_csv("pe.csv")
    assert len(rows) == 30
    assert rows["index"].isna().all()
    assert rows.p_conscious.between(0, 1).all()


def test_the_pe_papers_default_task_is_recovery(pe_run):
    assert load_model(pe_run).task == "recovery"


def test_the_tespar_papers_model_gives_a_class_for_each_segment(cli, depth_run):
    assert cli("predict a.edf --out depth.csv --report depth.html --model", depth_run).code == 0
    rows = pd.read_csv("depth.csv")
    assert len(rows) == 6
    assert rows.depth[1:].isin(range(1, 6)).all()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info b.edf", "no such file"),
        ("info a.edf --channels Cz", "no channel 'Cz'"),
        ("info a.edf --unit furlong", "unit must be"),
        ("features a.edf --out a.edf", "would overwrite"),
        ("features a.edf --out f.csv --features pee", "--features must be one of"),
        ("features a.edf --out f.csv --length-s 100", "less than one window"),
        ("features a.edf --out a.edf/f.csv", "Cannot write"),
        ("predict a.edf --out f.csv --model nowhere", "no model"),
        ("predict a.edf --out f.csv --alarm-threshold 7", "threshold"),
        ("predict a.edf --out f.csv --bads O1,Fp1", "every channel"),
        ("monitor --replay a.edf --speed -1", "--speed"),
    ],
)
def test_bad_input(cli, tmp_path, line, cause):
    cli(line).fails_with(cause)
    assert [path.name for path in tmp_path.iterdir()] == ["a.edf"]


def test_a_missing_extra_names_its_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pylsl", None)
    cli("monitor --lsl EEG").fails_with('pip install ".[lsl]"')


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "unwanted"), [(["--help"], "torch"), (["predict", "a.edf", "--out", "p.csv"], "lightning")]
)
def test_a_command_loads_only_what_it_needs(tmp_path, words, unwanted):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "doa_torch", *words],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and unwanted not in {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


@pytest.mark.slow
@pytest.mark.parametrize("run", ["shipped", "pe_run", "depth_run"])
@needs_onnx
def test_export_gives_the_models_outputs_for_any_batch(cli, request, run):
    folder = None if run == "shipped" else request.getfixturevalue(run)
    assert cli("export --seconds 30 --out m.onnx", *(["--model", folder] if folder else [])).code == 0
    model, session = load_model(folder), onnxruntime.InferenceSession("m.onnx")
    eeg = patient()[0].data[0, : 5 * 3750].view(5, 1, -1).repeat(1, len(model.ch_names), 1)
    eeg[1, :, 2000:2100] = np.nan
    for (name, expected), found in zip(model(eeg).items(), session.run(None, {"eeg": eeg.numpy()})):
        np.testing.assert_allclose(found, expected, atol=0.01, err_msg=name)
