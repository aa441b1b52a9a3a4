"""Our reader of .vital files, on what the `vitaldb` package writes."""

import contextlib
import gzip

import numpy as np
import pytest
import vitaldb

from doa_torch import InputError, Notice, read_recording
from doa_torch.io.formats.vital_stream import read_tracks
from tests.support import noise

EEG = noise(1280).astype(np.float32)
START = 1.7e9


def written(path, samples=EEG, packed=True, **fields):
    file = vitaldb.VitalFile()
    packets = [{"dt": START + 2 + n, "val": part} for n, part in enumerate(np.split(samples, 10))]
    vars(file.add_track("BIS/EEG1_WAV", packets, 128, "uV")).update(fields)
    file.add_track("Solar8000/HR", [{"dt": START + n, "val": 70} for n in range(9)])
    file.add_track("EVENT", [{"dt": START + 5, "val": "기관 삽관"}])
    file.to_vital(str(path), packed=packed)
    return path


@pytest.mark.parametrize("packed", [True, False])
def test_times_count_from_the_first_record_of_any_track(tmp_path, packed):
    recording = read_recording(written(tmp_path / "a.vital", packed=packed))
    np.testing.assert_array_equal(recording.data[0], np.r_[[np.nan] * 256, EEG])
    assert recording.annotations == [(5, 0, "기관 삽관")]


def test_counts_are_scaled_and_the_lowest_is_a_gap(tmp_path):
    counts = np.r_[-32768, EEG[1:] * 20].astype(np.int16)
    recording = read_recording(written(tmp_path / "a.vital", counts, fmt=5, gain=0.05, offset=3))
    np.testing.assert_allclose(recording.data[0, 256:], np.r_[np.nan, counts[1:] * 0.05 + 3], atol=1e-4)


def test_only_the_tracks_that_are_wanted_are_kept(tmp_path):
    file = read_tracks(written(tmp_path / "a.vital"), lambda track: track.name == "Solar8000/HR")
    assert list(file.tracks) == ["Solar8000/HR"]
    assert not file.is_cut


def test_a_cut_file_gives_what_it_holds(tmp_path):
    path = written(tmp_path / "a.vital")
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.warns(Notice, match="cut short"):
        samples = read_recording(path).data[0, 256:]
    assert 600 < len(samples) < len(EEG)
    np.testing.assert_array_equal(samples, EEG[: len(samples)])


def test_a_file_in_several_gzip_members_is_whole(tmp_path):
    path = written(tmp_path / "a.vital")
    content = gzip.decompress(path.read_bytes())
    path.write_bytes(gzip.compress(content[:999]) + gzip.compress(content[999:]))
    np.testing.assert_array_equal(read_recording(path).data[0, 256:], EEG)


def test_no_cut_goes_unnoticed(tmp_path):
    path = written(tmp_path / "a.vital")
    whole = path.read_bytes()
    for place in [*range(30, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:place])
        with contextlib.suppress(InputError):
            assert read_tracks(path, lambda _: True).is_cut


def test_no_changed_byte_goes_unnoticed(tmp_path):
    path = written(tmp_path / "a.vital")
    whole = path.read_bytes()
    for place in [*range(30, len(whole), 97), len(whole) - 1]:
        changed = whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :]
        path.write_bytes(changed)
        with contextlib.suppress(InputError):
            # A few changes only pack the same content in another way.
            assert read_tracks(path, lambda _: True).is_cut or gzip.decompress(changed) == gzip.decompress(
                whole
            )
