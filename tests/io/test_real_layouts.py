"""Made-up EEG among all the other streams, tracks and channels that each format's real writer stores."""

import struct
from datetime import UTC, datetime

import edfio
import mne
import numpy as np
import pytest
import scipy.io
import vitaldb
import wfdb

from doa_torch import InputError, Notice, read_recording
from doa_torch.datasets import Folder, Manifest
from doa_torch.io.reading import open_recording
from doa_torch.io.recording import with_channels
from tests.io.test_exports import bis, sedline, written
from tests.support import edf_bytes, noise

EEG = noise(8, 2560).round(1)
TIMES = np.arange(2560) / 128


def assert_reads(path, expected, names=None, sfreq=128, **options):
    recording = read_recording(path, **options)
    assert recording.sfreq == sfreq
    assert recording.ch_names == (names or recording.ch_names)
    np.testing.assert_allclose(recording.data, expected, atol=0.06)
    return recording


def xdf_stream(name, kind, sfreq, labels, stamps, rows, value="f", clock_offset_s=0):
    """Gives the chunks that LabRecorder writes for a stream, once it has its number."""

    def chunks(number):
        described = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
        header = (
            f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels)}</channel_count>"
            f"<nominal_srate>{sfreq}</nominal_srate>"
            f"<channel_format>{ {'f': 'float32', 'i': 'int32', 's': 'string'}[value] }</channel_format>"
            f"<source_id/><desc><channels>{described}</channels></desc></info>"
        )
        samples = struct.pack("<BI", 4, len(stamps))
        for stamp, row in zip(stamps, rows):
            samples += struct.pack("<Bd", 8, stamp + 5000 - clock_offset_s)
            if value == "s":
                samples += b"".join(bytes([1, len(text)]) + text.encode() for text in row)
            else:
                samples += struct.pack(f"<{len(row)}{value}", *row)
        offsets = [(4, struct.pack("<2d", 5000 - clock_offset_s + at, clock_offset_s)) for at in (0, 5, 10)]
        parts = [(2, header.encode()), (3, samples), *offsets, (6, b"<info><sample_count/></info>")]
        return b"".join(struct.pack("<BIHI", 4, len(part) + 6, tag, number) + part for tag, part in parts)

    return chunks


def xdf_file(path, *streams):
    head = b"XDF:" + struct.pack("<BIH", 4, 9, 1) + b"<info/>"
    path.write_bytes(head + b"".join(stream(number) for number, stream in enumerate(streams, 1)))
    return path


HEADSET = xdf_stream("Headset", "EEG", 128, ["Fp1", "Fp2"], TIMES, EEG[:2].T)


def test_xdf_gives_the_eeg_stream_and_markers_of_every_kind(tmp_path):
    path = xdf_file(
        tmp_path / "a.xdf",
        xdf_stream("Headset motion", "Accelerometer", 32, "XYZ", TIMES[::4], EEG[:3, ::4].T),
        xdf_stream("Silent", "EEG", 128, ["Cz"], [], []),
        HEADSET,
        xdf_stream("Codes", "Markers", 0, ["code"], [2], [[7]], "i"),
        xdf_stream("Notes", "Markers", 0, ["who", "what"], [4], [["", "induction"]], "s", clock_offset_s=120),
        xdf_stream("Line", "Trigger", 128, ["level"], TIMES, 3 * (TIMES[:, None] // 1 == 6), "i"),
        xdf_stream("Monitor", "Numerics", 0, ["BIS", "SQI"], [1, 2], [[95, 90], [60, 80]]),
    )
    recording = assert_reads(path, EEG[:2], ["Fp1", "Fp2"])
    assert recording.annotations == [(2, 0, "7"), (4, 0, "induction"), (6, 0, "3")]
    np.testing.assert_allclose(recording.tracks["bis"], [[1, 2], [95, 60]])


def test_xdf_names_its_streams_where_two_are_eeg(tmp_path):
    path = xdf_file(tmp_path / "a.xdf", HEADSET, xdf_stream("Cap", "EEG", 128, ["Cz"], TIMES, EEG[2:3].T))
    with pytest.raises(InputError, match="--variable from: Headset, Cap."):
        read_recording(path)
    assert_reads(path, EEG[2:3], variable="Cap")


def test_xdf_markers_far_from_the_eeg_are_reported(tmp_path):
    notes = xdf_stream("Notes", "Markers", 0, ["what"], [-4990, 9], [["induction"], ["recovery"]], "s")
    with pytest.warns(Notice, match="'induction' at -4,990 s"):
        assert read_recording(xdf_file(tmp_path / "a.xdf", HEADSET, notes)).annotations == [
            (9, 0, "recovery")
        ]


@pytest.mark.parametrize(
    "stamp",
    [
        lambda time_s: f"{time_s // 0.1 / 10:.1f}",
        lambda time_s: f"08:{15 + time_s // 60:.0f}:{time_s % 60 // 0.1 / 10:04.1f}",
        lambda time_s: f"14/03/2026 08:{15 + time_s // 60:.0f}",
        lambda time_s: f"08:{15 + time_s // 60:.0f}:00",
    ],
    ids=["tenths", "clock_in_tenths", "minutes", "minutes_with_zeros"],
)
def test_a_table_with_cut_stamps_has_its_rate_and_no_gap(tmp_path, stamp):
    eeg = np.resize(EEG[0], 128 * 330)
    path = written(tmp_path / "a.csv", "time,Fp1", *(f"{stamp(20 + n / 128)},{x}" for n, x in enumerate(eeg)))
    assert_reads(path, eeg[None])


@pytest.fixture
def hasty_stamps(tmp_path):
    """A BIS monitor's blocks of 3 s, stamped in whole seconds by a clock that gains 3%."""
    eeg = 30 * np.sin(2 * np.pi * 7 * np.arange(128 * 600) / 128).round(2)
    seconds = (np.arange(len(eeg) // 16) // 24 * 3 * 1.028).astype(int)
    rows = (
        f"ch1:\t12:{second // 60:02}:{second % 60:02}\t" + "\t".join(f"{x:.1f}" for x in packet)
        for second, packet in zip(seconds, eeg.reshape(-1, 16))
    )
    return written(
        tmp_path / "a.tsv", "\t".join(["Ch", "Time", *(f"ch[{n}]" for n in range(16))]), *rows
    ), eeg


def test_stamps_that_run_ahead_put_no_gap_in(hasty_stamps):
    path, eeg = hasty_stamps
    assert_reads(path, eeg[None])
    assert "16.0 s (2.6%) ahead of its samples" in open_recording(path).decisions["sfreq"]


def test_clock_times_are_placed_through_stamps_that_run_ahead(hasty_stamps, tmp_path):
    written(tmp_path / "labels.csv", "time,class", "12:08:34,recovery", "100,incision")
    manifest = written(tmp_path / "m.csv", "path,subject,labels,induction", "a.tsv,p01,labels.csv,12:04:17")
    _, labels = Manifest(manifest)[0].load()
    assert labels.markers == pytest.approx({"induction": 257 / 1.028, "recovery": 514 / 1.028}, abs=1)
    assert labels.events == [(100, 0, "incision")]


def test_each_signal_on_a_finer_grid_has_its_own_rate(tmp_path):
    rows = (
        f"{n / 256},{'' if n % 2 else EEG[0, n // 2]},{EEG[1, n] / 99},{'' if n % 256 else 97}"
        for n in range(2560)
    )
    assert_reads(written(tmp_path / "a.csv", "Time,EEG_1,ECG,SpO2", *rows), EEG[:1, :1280], ["EEG_1"])


@pytest.mark.parametrize("n_kept", [3, 9, 14])
def test_a_table_that_is_cut_within_its_last_stamp_gives_its_whole_rows(tmp_path, n_kept):
    rows = [f"{1.7e9 + time_s:.6f},{x}" for time_s, x in zip(TIMES, EEG[0])]
    (tmp_path / "a.csv").write_text("\n".join(["time,Fp1", *rows[:-1], rows[-1][:n_kept]]))
    with pytest.warns(Notice, match="last line is cut short"):
        assert_reads(tmp_path / "a.csv", EEG[:1, :-1])


def test_a_row_of_totals_is_no_sample(tmp_path):
    rows = (f"14 Mar 2026 08:15:{time_s:06.3f},{x}" for time_s, x in zip(TIMES, EEG[0]))
    with pytest.warns(Notice, match="line 2562, after the table"):
        assert_reads(written(tmp_path / "a.csv", "Time,Fp1", *rows, f"Total,{EEG[0].sum():.1f}"), EEG[:1])


def test_vital_takes_sqi_from_the_device_that_gives_bis(tmp_path):
    file = vitaldb.VitalFile()
    file.add_track("BIS/EEG1_WAV", [{"dt": 1.7e9, "val": EEG[0].astype(np.float32)}], 128, "uV")
    file.add_track("Primus/CO2", [{"dt": 1.7e9, "val": EEG[1].astype(np.float32)}], 62.5, "mmHg")
    for name, value in (("BIS/BIS", 45), ("BIS/SQI", 90), ("Vigilance/SQI", 1), ("Solar8000/HR", 70)):
        file.add_track(name, [{"dt": 1.7e9 + 1, "val": value}])
    file.to_vital(str(tmp_path / "a.vital"))
    assert assert_reads(tmp_path / "a.vital", EEG[:1]).tracks["sqi"].values.tolist() == [90]


def test_vitaldb_tables_take_sqi_from_the_device_that_gives_bis(tmp_path):
    written(tmp_path / "eeg.csv", "Time,BIS/EEG1_WAV", *(f"{time_s},{x}" for time_s, x in zip(TIMES, EEG[0])))
    for name, value in (("BIS/BIS", 45), ("BIS/SQI", 90), ("Vigilance/SQI", 1)):
        written(tmp_path / f"{name.replace('/', '_')}.csv", f"Time,{name}", f"1,{value}")
    assert assert_reads(tmp_path, EEG[:1]).tracks["sqi"].values.tolist() == [90]


def test_vscapture_for_bis_gives_a_channel_for_each_file(tmp_path):
    for number, eeg in enumerate(EEG[:2], 1):
        rows = (f"13-08-2024 08:00:{n // 16 / 8:06.3f},{0.008 * (n + 1):.3f},{x}," for n, x in enumerate(eeg))
        written(tmp_path / f"EEG{number}WaveExport.csv", *rows)
    written(tmp_path / "BISVExportData.csv", "Time,SR,EMG,BIS,SQI", "13-08-2024 08:00:01.000,0,30,45,90")
    assert_reads(tmp_path, EEG[:2], ["EEG1", "EEG2"])


@pytest.mark.parametrize(
    ("number", "separator"), [("%.6f", "\t"), ("%.15g", ",")], ids=["own", "saved_again"]
)
def test_brainflows_unicorn_has_eight_channels(tmp_path, number, separator):
    motion = noise(6, 2560, seed=1)
    counter = np.arange(2560)
    others = np.broadcast_arrays(93.3, counter, 1, 1.7e9 + counter / 250, counter == 250)
    np.savetxt(tmp_path / "a.csv", np.vstack([EEG, motion, others]).T, number, separator)
    assert assert_reads(tmp_path / "a.csv", EEG, sfreq=250).annotations == [(1, 0, "1")]


def edf_file(path, electrodes, label, unit, values):
    signals = [
        edfio.EdfSignal(eeg, 128, label=name, physical_dimension="uV") for name, eeg in zip(electrodes, EEG)
    ]
    other = edfio.EdfSignal(values, 128, label=label, physical_dimension=unit, physical_range=(-9e4, 9e4))
    edfio.Edf([*signals, other], annotations=[edfio.EdfAnnotation(2, None, "LOC")]).write(path)
    return path


@pytest.mark.parametrize(
    ("electrodes", "label", "unit", "values"),
    [
        (["AF3", "F7"], "SYNC", "uV", np.zeros(2560)),
        (["AF3", "F7"], "FW_CLK", "uV", np.zeros(2560)),
        (["EEG Fp1-Ref", "EEG F7-Ref"], "EEG Effort-Ref", "uV", EEG[7]),
        (["EEG Fp1-Ref", "EEG F7-Ref", "EEG FT10-Ref"], "EEG Belt-Ref", "uV", EEG[7]),
        (["C3-M2"], "Sound", "", 999 * EEG[7]),
        (["C3-M2"], "Schall", "", 999 * EEG[7]),
    ],
    ids=["sync", "constant", "effort", "no_electrode", "sound", "no_unit"],
)
def test_an_edfs_other_channels_are_left_out(tmp_path, electrodes, label, unit, values):
    assert_reads(
        edf_file(tmp_path / "a.edf", electrodes, label, unit, values), EEG[: len(electrodes)], electrodes
    )


@pytest.mark.parametrize(("electrodes", "label"), [(["AF3", "F7"], "FC5"), (["Ch1", "Ch2"], "Ch3")])
def test_a_dead_electrode_stays(tmp_path, electrodes, label):
    path = edf_file(tmp_path / "a.edf", electrodes, label, "uV", np.zeros(2560))
    assert read_recording(path).ch_names == [*electrodes, label]


def test_a_wfdb_record_in_segments_is_one_subject(tmp_path):
    for number, part in enumerate(np.split(EEG[:2], 2, 1), 1):
        wfdb.wrsamp(
            f"a_{number}", 128, ["uV", "mV"], ["Fp1", "II"], part.T, fmt=["16"] * 2, write_dir=tmp_path
        )
    written(tmp_path / "a.hea", "a/2 2 128 2560", "a_1 1280", "a_2 1280")
    (case,) = Folder(tmp_path)
    np.testing.assert_allclose(case.load()[0].data, EEG[:1], atol=0.06)


@pytest.mark.parametrize("n_lines", [0, 1, 2])
def test_a_bis_case_with_an_empty_trend_gives_its_eeg(tmp_path, n_lines):
    folder, eeg = bis(tmp_path)
    (trend,) = folder.rglob("*.spa")
    written(trend, *trend.read_text().splitlines()[:n_lines])
    with pytest.warns(Notice, match="no BIS track"):
        assert_reads(folder, eeg)


def test_a_sedline_case_whose_last_file_is_empty_gives_the_rest(tmp_path):
    folder, eeg = sedline(tmp_path)
    (folder / "EEG_300102_080016.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 128, EEG[0], 200)])[:300])
    with pytest.warns(Notice, match="read without EEG_300102_080016.edf"):
        assert_reads(folder, eeg)


@pytest.fixture
def raw():
    kinds = {"Fp1": "eeg", "Cz": "eeg", "VEOG": "eog", "ECG": "ecg", "Resp": "resp", "STI 014": "stim"}
    signals = np.vstack([EEG[:5] / 1e6, TIMES == 3])
    return mne.io.RawArray(signals, mne.create_info(list(kinds), 128, list(kinds.values())), verbose="error")


@pytest.mark.parametrize("name", ["a_raw.fif", "a.vhdr", "a.set", "a.edf"])
def test_mnes_other_channels_are_left_out(raw, tmp_path, name):
    write = raw.save if name.endswith("fif") else raw.export
    write(tmp_path / name, verbose="error")
    assert_reads(tmp_path / name, EEG[:2], ["Fp1", "Cz"])


def test_a_fif_file_starts_at_its_local_time(raw, tmp_path):
    raw.set_meas_date(datetime(2026, 3, 14, 7, 15, tzinfo=UTC))
    dict.__setitem__(raw.info, "utc_offset", "+01:00")  # only MNE's readers may set it
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    assert read_recording(tmp_path / "a_raw.fif").start.isoformat() == "2026-03-14T08:15:00+01:00"


def test_a_matlab_workspace_gives_its_eeg(tmp_path):
    workspace = {"eeg": EEG[:2], "ecg": EEG[2], "t": TIMES, "fs": 128, "notes": "calm", "cfg": {"order": 4}}
    scipy.io.savemat(tmp_path / "a.mat", workspace)
    assert_reads(tmp_path / "a.mat", EEG[:2])


def test_fieldtrips_other_channels_are_left_out(tmp_path):
    trials = np.empty(1, object)
    trials[0] = EEG[:4]
    labels = np.array(["Fp1", "Fp2", "EOG", "STATUS"], object)
    data = {"trial": trials, "label": labels, "fsample": 128, "hdr": {"Fs": 512}, "cfg": {"demean": "yes"}}
    scipy.io.savemat(tmp_path / "a.mat", {"data": data})
    assert_reads(tmp_path / "a.mat", EEG[:2], ["Fp1", "Fp2"])


@pytest.mark.parametrize("is_loaded", [False, True])
def test_some_channels_of_a_recording_are_read_alone(raw, is_loaded):
    raw.set_annotations(mne.Annotations([1], [1], ["BAD_blink"]))
    whole = read_recording(raw) if is_loaded else open_recording(raw)
    part = with_channels(whole, [1])
    assert (part.ch_names, part.sites) == (["Cz"], ["Cz"])
    np.testing.assert_array_equal(part.data, whole.data[1:])


def test_a_long_stretch_of_mnes_is_read_in_parts(raw, monkeypatch):
    monkeypatch.setattr("doa_torch.io.formats.mne_raw._VALUES_AT_ONCE", 6000)
    assert_reads(raw, EEG[:2])
