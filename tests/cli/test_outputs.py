"""No command replaces what cannot be made again."""

import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from doa_torch.errors import InputError
from doa_torch.io.output_gate import ONNX, require_output
from doa_torch.models.model_file import SHIPPED
from doa_torch.storage import write_text
from tests.support import command, edf_bytes, noise

EDF = edf_bytes([(b"Fp1", b"uV", 125, noise(125 * 12), 500)], events=[(5, "éveil".encode())])
READINGS = "time_s,index,p_conscious,quality,alarm,sr,sef95,emg,technical_alarm"
VHDR = """Brain Vision Data Exchange Header File Version 1.0
[Common Infos]
DataFile=samples.txt
"""
FILES = {
    "study/p01.csv": "time,bis\n1,90\n",
    "study/p02.csv": "1,90\n2,80\n",  # labels without a header
    "elsewhere.csv": "Start;End;Class\n0;5;awake\n",
    "manifest.csv": "path,subject\nstudy/p01.edf,p01\n",
    "eeg.txt": "\n".join(map(str, noise(500))),
    "eeg.dat": "\x01\x02",
    "sub-01_task-rest_channels.tsv": "name\ttype\nFp1\tEEG\n",
    "test.vhdr": VHDR,
    "test.eeg": "\x01\x02",
    "samples.txt": "1 2",
    "marked.csv": f"{READINGS},event\n1.0,,,ok,0,,,,0,\n2.0,,,ok,0,,,,0,incision\n",
    "rated.csv": f"{READINGS},class\n1.0,,,ok,0,,,,0,awake\n",
    "run/provenance.json": json.dumps(
        {
            "status": "finished",
            "versions": {"doa_torch": "0.3.0"},
            "config": {},
            "inputs": {},
            "files": ["left_out.csv"],
        }
    ),
    "run/metrics.csv": "protocol,task,subject\n",
    "run/left_out.csv": "name,why\n",
    "run/report.html": "<!doctype html>",
}


@pytest.fixture(autouse=True)
def _files(tmp_path):
    for name, text in FILES.items():
        write_text(tmp_path / name, text)
    for name in ("p01", "p02"):
        (tmp_path / f"study/{name}.edf").write_bytes(EDF)
    shutil.copy(SHIPPED, tmp_path / "m.safetensors")
    shutil.copy(SHIPPED, tmp_path / "model")
    (tmp_path / "link.csv").symlink_to(tmp_path / "elsewhere.csv")


def _contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("predict study --out study", "this command uses"),
        ("predict study/p01.edf --out study/p01.csv", "a label file"),
        ("predict study/p01.edf --out study/p02.csv", "a label file"),
        ("predict study/p01.edf --out elsewhere.csv", "a label file"),
        ("predict study/p01.edf --out link.csv", "a label file"),
        ("predict study/p01.edf --out rated.csv", "a label file"),
        ("predict study/p01.edf --out manifest.csv", "a manifest"),
        ("predict study/p01.edf --out eeg.txt", "a recording"),
        ("predict study/p01.edf --out eeg.dat", "a recording"),
        ("predict study/p01.edf --out sub-01_task-rest_channels.tsv", "a part of one"),
        ("predict study/p01.edf --out marked.csv", "marked events"),
        ("predict study/p01.edf --out model", "a model"),
        ("predict study/p01.edf --model m.safetensors --out m.safetensors", "this command uses"),
        ("predict study/p01.edf --out run/metrics.csv", "of a run folder"),
        ("predict study/p01.edf --out run/left_out.csv", "of a run folder"),
        ("predict study/p01.edf --out new.csv --report run/report.html", "of a run folder"),
        ("predict study/p01.edf --out new.csv --report study/p02.edf", "a recording"),
        ("predict study/p01.edf --out same --report same", "this command uses"),
        ("predict study/p01.edf --out new.xlsx", "End the name in .csv"),
        ("predict study/p01.edf --out new.csv --report new.pdf", "End the name in .html"),
        ("predict study --out new.xlsx", "Name a folder"),
        ("features test.vhdr --out test.eeg", "this command uses"),
        ("features test.vhdr --out samples.txt", "this command uses"),
        ("features --out study/p01.edf study/p02.edf", "a recording"),
        ("features manifest.csv --out manifest.csv", "this command uses"),
        ("export --seconds 30 --out m.safetensors", "a model"),
        ("monitor --replay study/p01.edf --speed 0 --out marked.csv", "marked events"),
    ],
)
def test_a_refused_output_touches_nothing(cli, tmp_path, line, cause):
    before = _contents(tmp_path)
    cli(line).fails_with(cause)
    assert _contents(tmp_path) == before


@pytest.mark.parametrize(
    "line",
    [
        "predict study/p01.edf --out run/trace.csv",
        "predict study/p01.edf --out study/p01.dat",
        "features study --out study/features.csv",
    ],
)
def test_a_command_can_be_run_again(cli, line):
    assert [cli(line).code for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("text", ["", "some notes\n", "a,b\n1,2\n", f"{READINGS},event\n1.0,,,ok,0,,,,0,\n"])
def test_other_files_are_replaced(cli, text):
    Path("old.csv").write_text(text)
    assert cli("predict study/p01.edf --out old.csv").code == 0
    assert len(pd.read_csv("old.csv")) == 12


def test_a_trace_beside_its_recording_is_no_label_file(cli):
    for name in ("p01", "p02"):
        Path(f"study/{name}.csv").unlink()
    assert [cli("predict study --out study").code for _ in range(2)] == [0, 0]
    assert cli("info study").out.count("no labels") == 2


def test_only_our_own_onnx_file_is_replaced(tmp_path):
    path = tmp_path / "m.onnx"
    path.write_bytes(b"\x08\x0a Research software, not a medical device.")
    require_output("--out", path, [], ONNX)
    path.write_bytes(b"\x08\x0a\x12\x07pytorch")
    with pytest.raises(InputError, match="a model"):
        require_output("--out", path, [], ONNX)


def test_a_tsv_file_gets_tabs(cli):
    assert cli("predict study/p01.edf --out trace.tsv").code == 0
    np.testing.assert_array_equal(pd.read_csv("trace.tsv", sep="\t").time_s, range(1, 13))


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_text(pipe, "rows")
    assert pipe.is_fifo()
    reader.join()
    assert received == ["rows"]


def test_a_name_in_latin_1(cli):
    name = os.fsdecode(b"m\xfcller")
    try:
        Path("study/p01.edf").rename(f"study/{name}.edf")
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    assert "müller.edf" in cli("info study").out
    assert cli("predict study --out traces").code == 0
    assert Path(f"traces/{name}.csv").is_file()
    assert cli("features study --out f.csv").code == 0
    assert "study/müller.edf" in set(pd.read_csv("f.csv").recording)


@pytest.mark.slow
def test_an_accented_marker_under_an_ascii_locale(tmp_path):
    done = command("info", tmp_path / "study/p01.edf", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "\\xe9veil at 5 s" in done.stdout


@pytest.mark.parametrize(("source", "names"), [("manifest.csv", ["study/p01"]), ("study", ["p01", "p02"])])
def test_predict_and_features_take_a_data_set(cli, source, names):
    assert cli(f"predict {source} --out traces").code == 0
    assert sorted(Path("traces").rglob("*.csv")) == [Path(f"traces/{name}.csv") for name in names]
    assert cli(f"features {source} --out f.csv").code == 0
    assert pd.read_csv("f.csv").recording.nunique() == len(names)


def test_flags_fill_in_what_a_manifest_leaves_empty(cli):
    shutil.copy("eeg.txt", "eeg2.txt")
    Path("m.csv").write_text("path,subject,sfreq\neeg.txt,a,100\neeg2.txt,b,\n")
    assert cli("features m.csv --sfreq 125 --out f.csv").code == 0
    assert pd.read_csv("f.csv").sfreq.unique().tolist() == [100, 125]


def test_a_data_sets_artefacts_are_left_out_whatever_its_other_labels(cli):
    Path("all.csv").write_text("subject,start,end,class\np01,0,4,drowsy\np02,8,10,artefact\n")
    assert cli("features study --labels all.csv --out f.csv").code == 0
    marked = pd.read_csv("f.csv").query("quality == 'artefact'")
    assert set(marked.recording) == {"study/p02.edf"}
    assert 10 in set(marked.time_s)


def test_a_name_that_the_system_refuses(cli):
    cli(f"predict study/p01.edf --out {'x' * 300}.csv").fails_with("too long")
