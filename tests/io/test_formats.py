import pickle
import zipfile

import h5py
import mne
import numpy as np
import pytest
import scipy.io
import vitaldb

from doa_torch import InputError, Notice, read_recording
from doa_torch.io.electrodes import sites_of
from doa_torch.io.folders import SUFFIXES
from tests.support import noise

EEG = noise(2, 2500)


@pytest.fixture
def raw():
    info = mne.create_info(["Fp1", "Cz", "heart"], 250, ["eeg", "eeg", "ecg"])
    return mne.io.RawArray(np.vstack([EEG, EEG[:1]]) / 1e6, info, verbose="error").set_annotations(
        mne.Annotations([2], [0], ["LOC"])
    )


@pytest.mark.parametrize("name", ["a_raw.fif", "a_raw.fif.gz", "a.vhdr", "a.set", "a.edf"])
@pytest.mark.parametrize("upper", [False, True])
def test_what_mne_writes(raw, tmp_path, name, upper):
    path = tmp_path / name
    raw.save(path, verbose="error") if "fif" in name else raw.pick("eeg").export(path, verbose="error")
    recording = read_recording(path.rename(path.with_suffix(path.suffix.upper())) if upper else path)
    assert (recording.sfreq, recording.ch_names) == (250, ["Fp1", "Cz"])
    assert [note.onset_s for note in recording.annotations if note.text.endswith("LOC")] == [2]
    np.testing.assert_allclose(recording.data, EEG, atol=0.01)


def test_a_cropped_raw_with_a_skipped_stretch(raw):
    raw.annotations.append(4, 1, "BAD_ACQ_SKIP")
    raw.info["bads"] = ["Cz"]
    recording = read_recording(raw.crop(1))
    expected = EEG[:, 250:].copy()
    expected[:, 750:1000] = np.nan
    np.testing.assert_allclose(recording.data, expected, atol=1e-4)
    assert recording.bads == ["Cz"]
    assert recording.annotations[0] == (1, 0, "LOC")


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file.create_dataset(name, data=np.atleast_2d(value).T.astype(float)).attrs["MATLAB_class"] = (
                np.bytes_("double")
            )
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


in_any_layout = pytest.mark.parametrize("signal", [EEG, EEG.T], ids=["wide", "tall"])
in_any_container = pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", lambda path, variables: np.savez(path, **variables)),
        ("a.mat", scipy.io.savemat),
        ("b.mat", save_v73),
    ],
    ids=["npz", "v5", "v73"],
)


@in_any_layout
@in_any_container
def test_arrays(tmp_path, signal, name, save):
    save(tmp_path / name, {"eeg": signal, "fs": 250})
    recording = read_recording(tmp_path / name)
    assert recording.sfreq == 250
    np.testing.assert_allclose(recording.data, EEG, atol=1e-4)


@in_any_layout
@in_any_container
def test_two_arrays_need_a_choice(tmp_path, signal, name, save):
    save(tmp_path / name, {"before": signal, "after": -signal})
    with pytest.raises(InputError, match="--variable from: .*after"):
        read_recording(tmp_path / name, 250)


@in_any_layout
@in_any_container
def test_the_chosen_array_is_read(tmp_path, signal, name, save):
    save(tmp_path / name, {"before": signal, "after": -signal})
    np.testing.assert_allclose(read_recording(tmp_path / name, 250, variable="after").data, -EEG, atol=1e-4)


def test_a_bare_array_needs_its_rate(tmp_path):
    np.save(tmp_path / "a.npy", EEG.T)
    with pytest.raises(InputError, match="--sfreq"):
        read_recording(tmp_path / "a.npy")
    with pytest.warns(Notice, match="read as microvolts"):
        np.testing.assert_allclose(read_recording(tmp_path / "a.npy", 250).data, EEG, atol=1e-4)


def test_ntuh_counts_become_microvolts(tmp_path):
    save_v73(tmp_path / "case24.mat", {"EEG": (EEG[0] + 125) * 4095 / 250, "bis": [90, -1, 40, 41]})
    recording = read_recording(tmp_path / "case24.mat", 125)
    np.testing.assert_allclose(recording.data[0], EEG[0], atol=1e-3)
    np.testing.assert_array_equal(recording.tracks["bis"], [[5, 10, 15, 20], [90, np.nan, 40, 41]])


def test_a_pickle_is_never_opened(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "opened").mkdir, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "b.npz", eeg=np.array([Trap()]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match=name):
            read_recording(tmp_path / name, 250)
    assert not (tmp_path / "opened").exists()


def test_an_archive_that_claims_terabytes(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("eeg.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    with pytest.raises(InputError, match="limit is 16 GB"):
        read_recording(tmp_path / "a.npz", 250)


def test_vital(tmp_path):
    file = vitaldb.VitalFile()
    start = 1.7e9
    eeg = EEG[0, :1280].astype(np.float32)
    file.add_track(
        "BIS/EEG1_WAV", [{"dt": start, "val": eeg[:640]}, {"dt": start + 7, "val": eeg[640:]}], 128, "uV"
    )
    file.add_track("SNUADC/ECG_II", [{"dt": start, "val": eeg}], 500, "mV")
    for name, values in (("BIS/BIS", [95, 60]), ("BIS/SQI", [90, 20])):
        file.add_track(name, [{"dt": start + 1 + n, "val": value} for n, value in enumerate(values)])
    file.to_vital(str(tmp_path / "a.vital"))
    recording = read_recording(tmp_path / "a.vital")
    assert (recording.sfreq, recording.ch_names) == (128, ["BIS/EEG1_WAV"])
    np.testing.assert_allclose(recording.data[0], np.r_[eeg[:640], [np.nan] * 256, eeg[640:]], atol=1e-4)
    np.testing.assert_array_equal(
        [recording.tracks["bis"], recording.tracks["sqi"]], [[[1, 2], [95, 60]], [[1, 2], [90, 20]]]
    )


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".jpg"])
@pytest.mark.parametrize(
    "content", [b"", b"\x89PNG\r\n\x1a\n" + bytes(range(256)) * 9], ids=["empty", "picture"]
)
def test_what_is_not_eeg_gets_one_line(tmp_path, suffix, content):
    (path := tmp_path / f"a{suffix}").write_bytes(content)
    with pytest.raises(InputError) as caught:
        read_recording(path, 250)
    assert str(caught.value).startswith(str(path))
    assert "\n" not in str(caught.value)


def test_sites():
    spellings = {
        "EEG Fp1-REF": "Fp1",
        "FP1": "Fp1",
        "Fp1.": "Fp1",
        "T7": "T3",
        "t8": "T4",
        "P7": "T5",
        "EEG P8-LE": "T6",
        "C3:A2": "C3",
        "Fp1-F7": "",
        "Ch1": "",
    }
    assert {label: sites_of([label])[0] for label in spellings} == spellings
    assert set(sites_of([f"{bank}{number}" for bank in "ABCDEFGH" for number in range(1, 17)])) == {""}
