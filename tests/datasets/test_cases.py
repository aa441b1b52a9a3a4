"""What a data set's items tell of themselves, and what is left of that in a part or a join."""

from doa_torch import datasets
from tests.support import noise, simulated


def test_a_slice_is_a_data_set():
    part = simulated(4)[1:3]
    assert isinstance(part, datasets.DataSet)
    assert part.subjects == ["sim02", "sim03"]
    assert part.simulated


def test_a_case_keeps_its_data_set_through_joins_and_slices():
    joined = simulated(2) + datasets.InMemory([noise(1000)], sfreq=100, name="ward")
    assert [case.dataset for case in joined[1:]] == ["simulated patients", "ward"]


def test_joined_sets_of_one_name_stay_apart():
    joined = simulated(1) + simulated(1, seed=1) + simulated(1, seed=2)
    assert [case.dataset for case in joined] == [f"simulated patients{end}" for end in ("", " 2", " 3")]


def test_a_case_holds_the_further_columns_of_its_manifest(tmp_path):
    (tmp_path / "m.csv").write_text("path,subject,Age,site\na.edf,a,70,north\nb.edf,b,,south\n")
    columns = [case.columns for case in datasets.Manifest(tmp_path / "m.csv")]
    assert columns == [{"Age": "70", "site": "north"}, {"Age": "", "site": "south"}]
    assert simulated(1)[0].columns == {}
