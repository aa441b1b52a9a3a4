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


def test_two_spellings_of_a_group_are_refused(manifest):
    with pytest.raises(InputError, match="both 'Yes' and 'yes'"):
        measure_cohort(manifest(delirium=["yes", "no", "Yes"]), by="delirium")


def test_a_group_whose_recordings_all_failed_is_no_group(manifest, tmp_path):
    cases = manifest(drug=["a", "b", "c"])
    (tmp_path / "p0.edf").write_bytes(b"broken")
    spectra = measure_cohort(cases, by="drug").group_spectra
    assert set(spectra.minus.dropna()) == {"drug = b"}


@pytest.mark.parametrize(("cell", "is_marked"), [("yes", True), ("TRUE", True), ("no", False)])
def test_a_manifest_can_say_that_its_eeg_is_simulated(manifest, cell, is_marked):
    assert manifest(simulated=cell).simulated is is_marked
