"""Groups from a manifest's own columns."""

import pandas as pd
import pytest

from doa_torch import InputError, datasets, measure_cohort
from tests.cohort.signals import SFREQ, coloured
from tests.support import edf_bytes

pytestmark = pytest.mark.filterwarnings("ignore::doa_torch.Notice")


@pytest.fixture
def manifest(tmp_path):
    def with_columns(**columns):
        for number in range(3):
            signal = (b"Fp1", b"uV", SFREQ, coloured(duration_s=30, seed=number), 800)
            (tmp_path / f"p{number}.edf").write_bytes(edf_bytes([signal]))
        table = {"path": ["p0.edf", "p1.edf", "p2.edf"], "subject": list("abc"), **columns}
        pd.DataFrame(table).to_csv(tmp_path / "study.csv", index=False)
        return datasets.Manifest(tmp_path / "study.csv")

    return with_columns


def groups(results):
    return results.details.groups.astype(object).fillna("none").tolist()


def test_two_spellings_of_a_group_are_one_group(manifest):
    results = measure_cohort(manifest(delirium=["yes", "no", "Yes"]), by="delirium")
    assert groups(results) == ["delirium = yes", "delirium = no", "delirium = yes"]
    assert any("'Yes' is taken for 'yes'" in notice for notice in results.notices)


@pytest.mark.parametrize("cell", ["-999", "999", "UNK", "NA"])
def test_a_missing_age_is_in_no_group(manifest, cell):
    results = measure_cohort(manifest(age=["40", cell, "71"]), by="age")
    assert groups(results) == ["age = 40", "none", "age = 71"]
    assert results.summary.age.isna().tolist() == [False, True, False]


def test_an_excluded_recording_is_counted_and_never_opened(manifest, tmp_path):
    cases = manifest(drug=["a", "a", "b"], dropped=["", "Yes", "no"])
    (tmp_path / "p1.edf").unlink()
    results = measure_cohort(cases, by="drug", exclude="dropped")
    assert results.summary.subject.tolist() == ["a", "c"]
    counts = results.flow[["group", "listed", "excluded", "failed", "analysed"]]
    assert counts.to_numpy().tolist() == [["drug = a", 2, 1, 0, 1], ["drug = b", 1, 0, 0, 1]]
    assert "the column dropped excludes it" in results.left_out.reason.tolist()


def test_an_unclear_exclusion_is_refused(manifest):
    with pytest.raises(InputError, match="'withdrew' for p1.edf"):
        measure_cohort(manifest(dropped=["no", "withdrew", ""]), exclude="dropped")


def test_a_group_whose_recordings_all_failed_is_no_group(manifest, tmp_path):
    cases = manifest(drug=["a", "b", "c"])
    (tmp_path / "p0.edf").write_bytes(b"broken")
    spectra = measure_cohort(cases, by="drug").group_spectra
    assert set(spectra.minus.dropna()) == {"drug = b"}


@pytest.mark.parametrize(("cell", "is_marked"), [("yes", True), ("TRUE", True), ("no", False)])
def test_a_manifest_can_say_that_its_eeg_is_simulated(manifest, cell, is_marked):
    assert manifest(simulated=cell).simulated is is_marked
