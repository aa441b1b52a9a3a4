"""Data that a user can hold."""

import numpy as np
import pytest

from doa_torch import EEGDataModule, InputError
from tests.support import simulated, whole

FEATURES = ["pe", "band_powers"]


@pytest.mark.parametrize(
    "which",
    [["sim04", "sim02"], [3, 1], [-1, 1], np.array([3, 1]), ("sim04", 1), ["sim04", "sim02", 3]],
    ids=str,
)
def test_patients_are_chosen_by_name_or_by_place(which):
    part = simulated(4)[which]
    assert [case.name for case in part] == ["sim04", "sim02"]
    assert part.simulated


def test_a_mask_chooses_recordings():
    assert simulated()[np.array([False, True, True])].subjects == ["sim02", "sim03"]


@pytest.mark.parametrize(
    ("which", "cause"), [(["p01"], "no subject 'p01'. Choose from: sim01"), ([3], "-3 to 2")]
)
def test_a_patient_that_is_not_there_is_refused(which, cause):
    with pytest.raises(InputError, match=cause):
        simulated()[which]


def test_the_table_holds_the_batches_rows_of_all_subjects():
    data = EEGDataModule(simulated(), "depth", features=FEATURES, smoothing=3, test=["sim01"], val=["sim02"])
    table = data.table()
    assert list(table) == ["subject", "recording", "time_s", "label", *data.feature_names]
    rows = whole(data.view(test=1, val=0).test_dataloader())
    np.testing.assert_array_equal(table[data.feature_names], rows["x"])
    np.testing.assert_array_equal(table[["time_s", "label"]], np.stack([rows["time_s"], rows["y"]], 1))
    assert table.subject.tolist() == [data.subjects[number] for number in rows["subject"]]


def test_the_table_has_a_column_for_each_of_several_targets():
    table = EEGDataModule(simulated(), ["index", "depth"], features=["pe"]).table()
    assert list(table)[3:] == ["index", "depth", "pe"]


def test_the_table_takes_a_feature_of_the_users_own():
    def swing(x):
        return x.std(-1)

    table = EEGDataModule(simulated(1), None, features=[swing]).table()
    assert list(table) == ["subject", "recording", "time_s", "swing"]
    assert table.swing.between(1, 200).all()


def test_raw_windows_make_no_table():
    with pytest.raises(InputError, match="needs features"):
        EEGDataModule(simulated()).table()
