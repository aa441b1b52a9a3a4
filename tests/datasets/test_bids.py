import mne
import pytest

from doa_torch import InputError
from doa_torch.datasets import BIDS
from tests.support import noise

NAMES = [
    "sub-1_task-awake_acq-EC",
    "sub-1_task-sed_acq-tms_run-1",
    "sub-2_task-sed_run-1",
    "sub-2_task-sed2_run-1",
]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("bids")
    info = mne.create_info(["Fp1", "VEOG", "Cz", "HEOG", "EMG"], 250, "eeg")
    for name in NAMES:
        folder = root / name[:5] / "eeg"
        folder.mkdir(parents=True, exist_ok=True)
        raw = mne.io.RawArray(noise(5, 500) / 1e6, info, verbose="error")
        raw.export(folder / f"{name}_eeg.vhdr", verbose="error")
    return root


@pytest.mark.parametrize(
    ("exclude", "kept"),
    [(["acq-tms"], [0, 2, 3]), ("task-sed", [0, 3]), (["sub-2_task-sed", "acq-EC"], [1, 3])],
)
def test_recordings_are_left_out_by_their_entities(root, exclude, kept):
    assert {case.name for case in BIDS(root, exclude=exclude)} == {f"{NAMES[n]}_eeg.vhdr" for n in kept}


@pytest.mark.parametrize(
    ("exclude", "cause"), [(["acq-TMS"], "acq-EC, acq-tms"), (["sub-1", "sub-2"], "leaves no")]
)
def test_a_wrong_exclusion_is_refused(root, exclude, cause):
    with pytest.raises(InputError, match=cause):
        BIDS(root, exclude=exclude)


def test_eyes_and_muscles_that_are_typed_as_eeg_are_left_out(root):
    assert BIDS(root)[0].load()[0].ch_names == ["Fp1", "Cz"]
