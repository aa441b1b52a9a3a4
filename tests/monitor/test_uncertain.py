"""The second opinion, and the column `uncertain` wherever it is shown."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch

from doa_torch import EEGDataModule, Monitor, index, load_model
from doa_torch.ensembles.record import Record
from doa_torch.evaluation.scoring import pooled_scores
from doa_torch.index.readout import _Evidence, _is_uncertain, _within_bounds
from doa_torch.index.second_opinion import fitted_weights, second_opinion
from doa_torch.io.own_tables import is_own_table
from doa_torch.models.readings import columns_of
from doa_torch.pipeline.stream import Stream
from doa_torch.report.readings_figure import readings_figure
from doa_torch.targets.outputs import Value
from doa_torch.targets.rows import Rows
from tests.support import ROOT, edf_bytes, noise, patient, simulated

RECORDING = patient()[0]


@pytest.fixture(scope="module")
def model():
    return load_model()


def with_opinion(log_odds):
    """The shipped index, whose second opinion always says this."""
    model = load_model()
    model.output = replace(model.output, second_opinion=(0, 0, 0, log_odds))
    return model


@pytest.mark.parametrize(
    ("shown", "of_heads", "joint", "expected"),
    [
        (90, 0.9, 0.9, False),
        (90, 0.9, 0.55, True),
        (62, 0.1, 0.1, True),
        (40, 0.1, 0.3, False),
        (40, 0.1, 0.45, True),
        (55, 0.5, 0.3, True),
    ],
    ids=["awake", "disputed awake", "light", "asleep", "disputed asleep", "lift held back"],
)
def test_a_reading_is_sure_only_where_the_evidence_backs_its_side(shown, of_heads, joint, expected):
    evidence = _Evidence(torch.tensor(of_heads), torch.tensor(joint))
    assert _is_uncertain(torch.tensor(shown), evidence, weight=torch.tensor(0)) == expected


def test_suppression_is_sure_whatever_its_bursts_look_like():
    assert not _is_uncertain(torch.tensor(20), _Evidence(*torch.ones(2)), weight=torch.tensor(1))


@pytest.mark.parametrize(("of_heads", "joint", "expected"), [(0.4, 0.4, 60), (0.5, 0.3, 45), (0.1, 0.45, 30)])
def test_the_second_opinion_can_hold_the_lift_back_and_cannot_cause_one(of_heads, joint, expected):
    evidence = _Evidence(torch.tensor(of_heads), torch.tensor(joint))
    assert _within_bounds(torch.tensor(30.0), evidence) == pytest.approx(expected)


def test_a_second_opinion_that_disagrees_marks_readings_and_silences_no_alarm():
    agreeing, disagreeing = (with_opinion(log_odds).predict(RECORDING) for log_odds in (9, -9))
    is_awake = disagreeing["index"] > 80
    assert agreeing.alarm.any() and is_awake.any()
    assert disagreeing.uncertain[is_awake].all() and agreeing.uncertain[is_awake].mean() < 0.2
    unchanged = ["p_conscious", "quality", "alarm", "technical_alarm"]
    pd.testing.assert_frame_equal(agreeing[unchanged], disagreeing[unchanged])


def test_it_is_empty_where_there_is_no_index(model):
    rows = model.predict(RECORDING)
    assert rows.uncertain.isna().equals(rows["index"].isna())
    assert set(rows.uncertain.dropna()) == {0, 1}


@pytest.mark.parametrize("stored", ["format_2/index", "format_3/index", "format_3/depth"])
def test_a_stored_model_leaves_it_empty(stored):
    model = load_model(ROOT / "tests/release" / stored)
    assert model.predict(RECORDING).uncertain.isna().all()
    assert np.isnan(Monitor(125, model=model).push(RECORDING.data[0].numpy())[-1].uncertain)


def test_a_users_target_of_that_name_keeps_its_column():
    assert columns_of(Value("uncertain")).count("uncertain") == 1


def test_the_levels_are_medians_of_scipys_band_powers(model):
    eeg = noise(125 * 60)
    measured = Stream(model.pipeline, 125).push(torch.from_numpy(eeg)[None], last=True)
    windows = np.lib.stride_tricks.sliding_window_view(eeg, 250)[::125][-15:]
    hz, density = scipy.signal.periodogram(windows, 125, "hann")
    powers = [density[:, (hz >= low) & (hz < high)].sum(1) / 2 for low, high in ((3, 13), (13, 25), (25, 36))]
    np.testing.assert_allclose(measured.signs[-1, -3:], 10 * np.log10(np.median(powers, 1)), atol=0.4)


def rows_of(conscious):
    zeros = np.zeros(len(conscious))
    return Rows(zeros, zeros, zeros, zeros, zeros, np.array(conscious, float), zeros == 0)


def test_the_second_opinion_learns_the_tilt_and_hardly_the_gain():
    levels = torch.tensor([[15.0, 10, 8], [25, 15, 0]])
    weights = fitted_weights(levels, rows_of([1, 0]), seed=0)
    for gain_db in (-6, 0, 6):
        awake, asleep = second_opinion(weights, levels + gain_db)
        assert awake > 0.9 and asleep < 0.1


def test_one_state_gives_no_second_opinion():
    assert fitted_weights(torch.zeros(2, 3), rows_of([0, 0]), seed=0) == ()


def test_the_scores_count_the_wrong_readings_that_are_not_marked(model):
    table = pd.DataFrame(
        {
            "conscious": [1, 1, 1, 1, 1, 0, 0, 0, 0, 0],
            "prediction": [90, 50, 50, 70, np.nan, 40, 65, 65, 65, 40],
            "uncertain": [0, 0, 1, 1, np.nan, 0, 0, 0, 1, 0],
        }
    )
    scores = pooled_scores(model.output, table.assign(subject=0, target=np.nan))
    assert scores["uncertain"] == 3 / 9
    assert (scores["awake_uncertain"], scores["awake_under_60_not_uncertain"]) == (2 / 4, 1 / 4)
    assert (scores["unconscious_uncertain"], scores["unconscious_over_60_not_uncertain"]) == (1 / 5, 2 / 5)


def test_the_report_marks_the_uncertain_readings(model):
    rows = model.predict(RECORDING)
    axis = readings_figure(RECORDING, 0, rows, model.output, [], None).axes[0]
    (marks,) = (line for line in axis.lines if line.get_label() == "uncertain")
    np.testing.assert_allclose(60 * marks.get_xdata(), rows.time_s[rows.uncertain == 1])


def test_predict_and_the_monitor_write_it_alike_and_tell_of_it(cli):
    Path("p.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 125, RECORDING.data[0], 400)]))
    predicted = cli("predict p.edf --out predicted.csv")
    watched = cli("monitor --replay p.edf --speed 1000 --out watched.csv")
    lines = Path("predicted.csv").read_text().splitlines()
    assert lines == Path("watched.csv").read_text().splitlines()
    assert {line.rpartition(",")[2] for line in lines} == {"uncertain", "", "0", "1"}
    n_uncertain = sum(line.endswith(",1") for line in lines)
    assert f"{n_uncertain} of the " in predicted.out
    assert watched.out.count("UNCERTAIN") == n_uncertain
    assert is_own_table(Path("predicted.csv"))


def test_a_users_column_of_that_name_makes_a_table_theirs(tmp_path):
    readings = "time_s,index,p_conscious,quality,alarm,sr,sef95,emg,technical_alarm,armed"
    (tmp_path / "edited.csv").write_text(f"{readings},state,uncertain\n")
    assert not is_own_table(tmp_path / "edited.csv")


def test_a_task_that_was_fitted_on_the_design_of_0_3_can_be_given_its_inputs():
    design = index.design() | {"augment_hours": 0}
    design["features"]["spectral_shape"]["bands"][-1] = [45, 47]
    pipeline = EEGDataModule(simulated(), **design).preparation.pipeline
    record = Record.of_model(load_model(ROOT / "tests/release/format_3/index"))
    record.require_inputs(pipeline)


def test_the_seed_draws_the_augmentation():
    def first_made_up_minute(seed):
        data = EEGDataModule(simulated(), **index.design() | {"augment_hours": 0}, val=0, test=0, seed=seed)
        data.setup("fit")
        return next(data.preparation.windows.table.copies.unlabelled(1, 0).pieces)

    assert not torch.equal(first_made_up_minute(0), first_made_up_minute(1))
