"""Made-up signals in monitors' layouts."""

import gzip
import struct
import tracemalloc
from unittest import mock

import mne
import numpy as np
import pytest
import scipy.io
import vitaldb
import wfdb

from doa_torch import InputError, read_recording
from doa_torch.cli.main import main
from doa_torch.datasets import BIDS, Folder
from doa_torch.io.reading import open_recording
from tests.support import edf_bytes, noise

EEG = noise(2, 2048).round(1)
TIMES = np.arange(2048) / 128
GAPPED = np.where((TIMES >= 6) & (TIMES < 7), np.nan, EEG)


def written(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    content = "".join(f"{line}\r\n" for line in lines).encode()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def bis(top):
    stem = top / "M-AB12-0102" / "DH0102" / "L0102"
    header = bytearray(2048)
    rows = (f"01/02/2030 08:00:{n + 2:02}|  -3276.8|  0.0|  {50 - n}.0|  90.0|" for n in range(9))
    written(stem.with_suffix(".spa"), "S_HDR3|Ch 1||Ch 12||", "Time|DB13U01|SQI10|DB13U01|SQI10|", *rows)
    written(stem.with_suffix(".t_a"), "01/02/2030 08:00:00")
    for at, layout, values in ((184, "<2h", (4, 128)), (702, "<4f", [0.1] * 4), (766, "<4f", [-300] * 4)):
        struct.pack_into(layout, header, at, *values)
    stem.with_suffix(".h_a").write_bytes(header)
    (np.vstack([EEG, -EEG]).T * 10 - 300).round().astype("<i2").tofile(stem.with_suffix(".r4a"))
    return stem.parent.parent, np.vstack([EEG, -EEG])


def sedline(top, parts=((0, 3), (3, 6), (9, 16))):
    (top / "case").mkdir()
    for start, stop in parts:
        content = edf_bytes(
            [
                (label, b"uV", 128, row[128 * start : 128 * stop], 200)
                for label, row in zip((b"EEG L1(Fp1)", b"EEG R1(Fp2)"), EEG)
            ]
        )
        (top / "case" / f"EEG_300102_0800{start:02}.edf").write_bytes(
            content[:168] + b"02.01.3008.00.%02d" % (start + (start == 3)) + content[184:]
        )
    return top / "case", np.where((TIMES >= 6) & (TIMES < 9), np.nan, EEG)


def vitaldb_tracks(top):
    for n, row in enumerate(GAPPED):
        cells = (
            f"{t if k in (0, 1, 2047) else ''},{'' if np.isnan(x) else x}"
            for k, (t, x) in enumerate(zip(TIMES, row))
        )
        written(top / "case" / f"wave{n}.csv.gz", f"Time,BIS/EEG{n + 1}_WAV", *cells)
    written(top / "case" / "bis.csv", "Time,BIS/BIS", "1,0", *(f"{n + 2},{50 - n}" for n in range(9)))
    return top / "case", GAPPED


def vital(top):
    file = vitaldb.VitalFile()
    counts = np.nan_to_num(GAPPED[0] * 10, nan=-(2**31)).round().astype(np.int32)
    track = file.add_track("BIS/EEG1_WAV", [{"dt": 1.7e9, "val": counts}], 128, "uV")
    track.fmt = 7
    track.gain = 0.1
    track.recs[0]["val"] = counts
    with mock.patch.dict(vitaldb.utils.FMT_TYPE_LEN, {7: ("i", 4)}):  # its writer has the same fault
        file.to_vital(str(top / "a.vital"))
    return top / "a.vital", GAPPED[:1]


def ge(top):
    rows = (f"23:59:{55 + int(t)}" if t < 5 else f"00:00:{int(t) - 5:02}" for t in TIMES)
    cells = ("-" if np.isnan(x) else f"{x:g}".replace(".", ",") for x in GAPPED[0])
    return written(
        top / "DRI_WF_ENT_100WaveExport.csv", *(f"{at},{x}," for at, x in zip(rows, cells))
    ), GAPPED[:1]


def philips(top):
    stamp = "02-01-2030 08:00:00.000"
    kept = np.flatnonzero(np.isfinite(GAPPED[0]))
    return written(
        top / "a.csv", *(f"{stamp},{9000 + n // 32 * 2000},{stamp},{EEG[0, n]}," for n in kept)
    ), GAPPED[:1]


def wfdb_record(top):
    wfdb.wrsamp(
        "a",
        128,
        ["uV", "uV", "mV"],
        ["Fp1", "Fp2", "II"],
        np.vstack([GAPPED, EEG[0] / 99]).T,
        fmt=["16"] * 3,
        write_dir=top,
    )
    return top / "a.hea", GAPPED


def xdf(top):
    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    info = "<info><name>a</name><type>EEG</type><channel_count>2</channel_count><nominal_srate>128</nominal_srate>"
    info += "<channel_format>float32</channel_format></info>"
    rows = [struct.pack("<Bd2f", 8, 50 + t, *x) for t, x in zip(TIMES, GAPPED.T) if np.isfinite(x[0])]
    chunks = (
        chunk(1, b"<info/>"),
        chunk(2, struct.pack("<I", 1) + info.encode()),
        chunk(3, struct.pack("<IBI", 1, 4, len(rows)) + b"".join(rows)),
    )
    (top / "a.xdf").write_bytes(b"XDF:" + b"".join(chunks))
    return top / "a.xdf", GAPPED


def fieldtrip(top):
    trials = np.empty(2, object)
    spans = np.array([[1, 768], [897, 2048]])
    trials[:] = [EEG[:, first - 1 : last] for first, last in spans]
    scipy.io.savemat(
        top / "a.mat",
        {
            "data": {
                "trial": trials,
                "label": np.array(["Fp1", "Fp2"], object),
                "fsample": 128,
                "sampleinfo": spans,
            }
        },
    )
    return top / "a.mat", GAPPED


def packets(top):
    smooth = 30 * np.sin(2 * np.pi * 7 * TIMES)[None]
    rows = (
        f"ch1:,08:00:{n // 24 * 3:02}," + ",".join(map(str, row))
        for n, row in enumerate(smooth.reshape(-1, 16))
    )
    return written(top / "a.csv", "Ch,Time," + ",".join(f"ch[{n}]" for n in range(16)), *rows), smooth


def headband(top):
    """Packets come late, one pair is swapped, one comes twice, and a second is lost."""
    order = np.r_[:20, 21, 20, 22:31, 30, 31:48, 56:128]
    late = np.random.default_rng(0).uniform(0, 0.03, 128)
    rows = [
        f"{1.7e9 + TIMES[n] + late[k]:.4f},0.{n % 97},{EEG[0, n]},{EEG[1, n]},{n // 700},"
        for k in order
        for n in range(16 * k, 16 * k + 16)
    ]
    rows.insert(900, f"{rows[900].partition(',')[0]},,,,,blink")
    return written(top / "a.csv", "TimeStamp,Delta_AF7,RAW_AF7,RAW_AF8,HSI_AF7,Elements", *rows), GAPPED


def edf_with_sensors(top):
    others = {b"c": np.arange(2048) % 128, b"d": np.arange(2048) // 900, b"e": EEG[0, ::8].repeat(8)}
    (top / "a.edf").write_bytes(
        edf_bytes(
            [(label, b"uV", 128, row, 200) for label, row in ({b"a": EEG[0], b"b": EEG[1]} | others).items()]
        )
    )
    return top / "a.edf", EEG


OURS = [bis, sedline, vitaldb_tracks, ge, philips, packets, headband, edf_with_sensors]


@pytest.mark.parametrize("write", [*OURS, vital, wfdb_record, xdf, fieldtrip])
def test_an_export_gives_its_signal(tmp_path, write):
    path, expected = write(tmp_path)
    recording = read_recording(path)
    assert recording.sfreq == 128
    np.testing.assert_allclose(recording.data, expected, atol=0.06)


def test_files_that_overlap_a_little_keep_their_times(tmp_path):
    with pytest.warns(UserWarning, match="begins 4 s before"):
        recording = read_recording(sedline(tmp_path, [(0, 9), (5, 12), (12, 16)])[0])
    np.testing.assert_allclose(recording.data, EEG, atol=0.06)


@pytest.mark.parametrize("second", [(2, 16), (5, 8)])
def test_files_that_overlap_by_much_or_wholly_are_refused(tmp_path, second):
    with pytest.raises(InputError, match="each once"):
        read_recording(sedline(tmp_path, [(0, 9), second])[0])


@pytest.mark.parametrize("write", [bis, vitaldb_tracks])
def test_a_folder_of_cases_is_a_labelled_data_set(tmp_path, write):
    path, _ = write(tmp_path)
    (case,) = Folder(tmp_path)
    assert case.subject == path.name
    np.testing.assert_array_equal(case.load()[1].valid_bis, [np.arange(2, 11), np.arange(50, 41, -1)])


@pytest.mark.parametrize("write", [bis, vitaldb_tracks])
def test_info_gives_the_spans_of_a_folder_of_cases(tmp_path, write, capsys):
    write(tmp_path)
    assert main(["info", str(tmp_path)]) == 0
    assert "EEG 0 to 16 s; BIS 2 to 10 s" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("write", OURS)
def test_damage_gives_a_recording_or_one_line(tmp_path, write):
    path = write(tmp_path)[0]
    rng = np.random.default_rng(0)
    files = [one for one in sorted(path.rglob("*")) if one.is_file()] or [path]
    for turn in range(12):
        content = (file := files[turn % len(files)]).read_bytes()
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(min(len(content), 900), size=3)] = rng.integers(256, size=3)
        file.write_bytes(damaged.tobytes() if turn % 3 else content[: rng.integers(len(content))])
        try:
            assert read_recording(path).n_times
        except InputError as error:
            assert str(error).startswith(str(path))
            assert "\n" not in str(error)
        file.write_bytes(content)


@pytest.mark.slow
def test_a_long_table_is_read_in_pieces(tmp_path):
    n_rows = 600_000
    path = written(
        tmp_path / "a.csv",
        "time,Fp1",
        *(f"{n / 125},{x}" for n, x in enumerate(np.resize(EEG[0], n_rows).tolist())),
    )
    tracemalloc.start()
    recording = open_recording(path)
    (_, peak) = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (recording.sfreq, recording.n_times) == (125, n_rows)
    assert peak < 12e6


@pytest.mark.parametrize(
    ("rows", "advice", "options"),
    [
        (["Fp1", *EEG[0]], "--sfreq", {"sfreq": 128}),
        (["time,Fp1", *(f"0,{x}" for x in EEG[0])], "--sfreq", {"sfreq": 128}),
        (["time,Fp1", *(f"{t},{x * 1000}" for t, x in zip(TIMES, EEG[0]))], "--gain", {"gain": 0.001}),
        (["time,ECG", *(f"{t},{x}" for t, x in zip(TIMES, EEG[0]))], "--channels", {"channels": ["ECG"]}),
    ],
    ids=["no_rate", "stuck_clock", "counts", "odd_name"],
)
def test_following_the_advice_reads_the_file(tmp_path, rows, advice, options):
    path = written(tmp_path / "a.csv", *rows)
    with pytest.raises(InputError, match=advice):
        read_recording(path)
    with pytest.raises(InputError, match=advice.replace("--", "data.")):
        Folder(tmp_path)[0].load()
    for recording in read_recording(path, **options), Folder(tmp_path, **options)[0].load()[0]:
        np.testing.assert_allclose(recording.data, EEG[:1], atol=1e-3)


@pytest.mark.parametrize("units", ["-,-,-,-", "-,-,-,", "-,--,--,-"])
def test_odd_headers_and_cells_of_a_table(tmp_path, units):
    rows = [f"{t},{x},{y}," for t, x, y in zip(TIMES, *EEG)]
    rows[128] += '"eyes\nshut"'
    recording = read_recording(written(tmp_path / "a.csv", "time,ECG:1,Fp1 (128 Hz),marker", units, *rows))
    assert recording.sites == ["Fp1"]
    assert recording.annotations == [(1, 0, "eyes shut")]
    np.testing.assert_allclose(recording.data, EEG[1:], atol=1e-4)


def test_a_mistyped_first_row_is_refused(tmp_path):
    rows = [f"{t},{x},{y}," for t, x, y in zip(TIMES, *EEG)]
    with pytest.raises(InputError, match="line 2 has 'about 0.0'"):
        read_recording(written(tmp_path / "a.csv", "time,ECG,Fp1,marker", f"about {rows[0]}", *rows[1:]))


@pytest.fixture
def raw():
    return mne.io.RawArray(
        EEG / 1e6, mne.create_info(["EEG Fp1-REF", "EEG F7-REF"], 128, "eeg"), verbose="error"
    )


def test_what_mne_marks_as_bad_is_a_gap(raw):
    recording = read_recording(
        raw.set_annotations(mne.Annotations([6, 9], [1, 0], ["BAD_move", "EDGE boundary"]))
    )
    assert np.flatnonzero(recording.data[0].isnan()).tolist() == [*range(768, 896), 1152]


def test_a_brainvision_header_is_checked(raw, tmp_path):
    for name in ("p1", "p2"):
        raw.export(tmp_path / f"{name}.vhdr", verbose="error")
    header = (tmp_path / "p2.vhdr").read_text("utf-8")
    for old, new, cause in (
        ("p2.eeg", "p1.eeg", "p1.eeg.*p2.eeg"),
        ("BinaryFormat", "UseBigEndianOrder=YES\nBinaryFormat", "BigEndian"),
        ("Channels=2", "Channels=3", "whole samples"),
    ):
        (tmp_path / "p2.vhdr").write_text(header.replace(old, new), "utf-8")
        with pytest.raises(InputError, match=cause):
            read_recording(tmp_path / "p2.eeg")


def test_bids_sidecars(raw, tmp_path):
    stem = tmp_path / "sub-1" / "eeg" / "sub-1_task-a"
    written(stem.with_name(f"{stem.name}_acq-x_events.tsv"), "onset\tduration\tvalue", "-2\t10\tawake")
    written(tmp_path / "task-a_channels.tsv", "name\ttype\tstatus", "Fp1\tEEG\tbad", "F7\tEOG\tgood")
    for name in ("_acq-x_eeg.edf", "_eeg.edf"):
        raw.export(f"{stem}{name}", verbose="error")
    (recording, labels), (_, others) = (case.load() for case in BIDS(tmp_path))
    assert recording.ch_names == recording.bads == ["EEG Fp1-REF"]
    assert [one[:3] for one in labels.intervals] == [(0, 8, "5")]
    assert not others.intervals
