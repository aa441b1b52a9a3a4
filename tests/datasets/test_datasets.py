import mne
import numpy as np
import pytest

from doa_torch import InputError, Notice, datasets
from tests.support import edf_bytes, noise, simulated


def test_subjects_stay_distinct_across_sets():
    joined = simulated(2) + simulated(3, seed=1) + simulated(1, seed=2)
    assert len(joined) == len(joined.subjects) == len({case.name for case in joined}) == 6
    assert joined.subjects[:2] == ["sim01", "sim02"]
    assert joined.simulated


def test_everyone_in_eegmat_is_awake_throughout(real_data):
    cases = datasets.EEGMAT(real_data / "awake")
    recording, labels = cases[1].load()
    assert len(cases) == 2 * len(cases.subjects)
    assert labels.intervals[0][:3] == (0, recording.duration_s, "5")


@pytest.fixture
def raw():
    raw = mne.io.RawArray(noise(1, 1000) / 1e6, mne.create_info(["Fp1"], 100, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations([4], [0], ["LOC"]))


def test_an_mne_object_in_memory_is_labelled_by_its_annotations(raw):
    _, labels = datasets.InMemory([raw], subjects=["a"])[0].load()
    assert labels.markers == {"induction": 4}


def test_an_array_in_memory_is_labelled_by_its_table():
    cases = datasets.InMemory({"b": noise(1000)}, {"b": {"time": [1, 2], "bis": [90, 80]}}, sfreq=100)
    _, labels = cases[0].load()
    assert labels.bis.values.tolist() == [90, 80]


def test_arrays_and_mne_objects_both_give_microvolts(raw):
    first, second = datasets.InMemory([raw]) + datasets.InMemory([noise(1000)], sfreq=100)
    np.testing.assert_allclose(first.load()[0].data, second.load()[0].data, atol=1e-4)


def test_an_array_needs_a_rate():
    with pytest.raises(InputError, match="Pass sfreq"):
        datasets.InMemory([noise(1000)])


def test_an_array_in_volts_is_noticed():
    with pytest.warns(Notice, match="looks like volts"):
        datasets.InMemory([noise(1000) / 1e6], sfreq=100)


def test_a_folder_takes_the_label_file_beside_a_recording(tmp_path):
    (tmp_path / "a.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 100, noise(1000), 200)]))
    (tmp_path / "a.csv").write_text("time,Fp1\n" + "".join(f"{n / 100},1\n" for n in range(500)))
    (tmp_path / "a_labels.csv").write_text("time,MOAA/S\n2,5\n8,3\n")
    cases = datasets.Folder(tmp_path)
    assert [cell.text for cell in cases[0].load(["moaas"])[1].columns["moaas"]] == ["5", "3"]
    assert list(cases.left_out) == ["a.csv"]
