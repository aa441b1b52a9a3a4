"""What keeps a large cohort small in memory gives what the plain way gives."""

import numpy as np
import pandas as pd
import pytest

from doa_torch import EEGDataModule, Recording, datasets, protocols, score
from doa_torch.datamodules import splits
from doa_torch.evaluation import predictions, ranking, single_measures
from doa_torch.evaluation.patients import patients_of
from doa_torch.io.cells import Cells
from doa_torch.io.recording import Annotation
from doa_torch.metrics import prediction_probability
from doa_torch.storage import write_csv
from tests.support import noise, patient, simulated


@pytest.mark.parametrize("n_states", [2, 7, 400])
def test_pk_in_parts_equals_pk_of_all_rows(n_states, monkeypatch):
    monkeypatch.setattr(ranking, "_ROWS_AT_ONCE", 64)
    rng = np.random.default_rng(0)
    state = rng.integers(n_states, size=1000).astype(float)
    indicator = (state / n_states + rng.normal(0, 0.3, 1000)).round(1)  # with ties that span parts
    patients = np.split(np.arange(1000), [100, 100, 650])
    found = ranking.ranking_scores(patients, lambda own: (indicator[own], state[own]), np.ones((1, 4)))
    expected = [prediction_probability(indicator[own], state[own]).item() for own in [slice(None), *patients]]
    assert [*found.overall, *found.each] == pytest.approx(expected, abs=1e-7, nan_ok=True)


def test_a_patient_has_their_own_rows_wherever_they_lie():
    table = pd.DataFrame({"row": [3, 0, 1, 2, 3], "prediction": [10, 11, 12, 13, 14]})
    patients = patients_of(table, {"subject": np.array([5, 5, 2, 2]), "target": np.array([0, 1, 2, 3])})
    found = {number: (one["prediction"].tolist(), one["target"].tolist()) for number, one in patients.items()}
    assert found == {2: ([10, 13, 14], [3, 2, 3]), 5: ([11, 12], [0, 1])}


def test_predictions_are_written_as_any_table_is(tmp_path, monkeypatch):
    monkeypatch.setattr(predictions, "_ROWS_AT_ONCE", 7)
    names = ['=a,"b"', "Zoë"]
    track = (np.arange(1.0, 21), np.linspace(30, 90, 20))
    cases = datasets.InMemory({name: Recording(noise(2500), 125, tracks={"bis": track}) for name in names})
    values = np.where(np.arange(40) % 3, np.arange(40) / 3, np.nan)
    given = {"recording": np.repeat(names, 20), "time_s": np.tile(track[0], 2), "prediction": values}
    results = score(given, cases)
    predictions.write_predictions(tmp_path / "quick.csv", results.assessments)
    write_csv(tmp_path / "plain.csv", results.predictions)
    assert (tmp_path / "quick.csv").read_bytes() == (tmp_path / "plain.csv").read_bytes()


def test_single_measures_around_a_marker_are_those_of_the_whole_recording(monkeypatch):
    cases = datasets.InMemory([patient(duration_s=1500)[0]], [{"time": [900], "event": ["induction"]}])
    windows = EEGDataModule(cases, "induction", features=["pe"], val=0, test=0).preparation.windows
    stretch = single_measures._stretch(windows.recipe, 125, windows.rows.window)
    assert 0 < stretch.start < stretch.stop < 750
    around = single_measures.single_measures(windows)
    monkeypatch.setattr(single_measures, "_stretch", lambda *_: range(750))
    pd.testing.assert_frame_equal(
        pd.DataFrame(around), pd.DataFrame(single_measures.single_measures(windows))
    )


@pytest.mark.parametrize("protocol", [protocols.CrossSubject(), protocols.HalfSplit()], ids=repr)
def test_splits_held_as_stretches_are_the_same_splits(protocol, monkeypatch):
    preparation = EEGDataModule(simulated(), "induction", features=["pe"]).preparation
    plain = list(preparation.splits(protocol))
    monkeypatch.setattr(splits, "_MANY_ROWS", 0)
    np.testing.assert_equal(list(preparation.splits(protocol)), plain)


def test_cells_read_as_their_annotations_and_sort_as_those_do():
    cells = [Annotation(5, 0, "b"), Annotation(1, 2, "10"), Annotation(5, 0, "a"), Annotation(1, 0, "b")]
    assert list(Cells.of(cells)) == cells
    assert list(Cells.of(cells).in_order()) == sorted(cells)
