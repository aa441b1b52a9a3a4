"""The index against what clinicians write down, with no BIS."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torchmetrics
from sklearn.metrics import roc_auc_score

from doa_torch import (
    EEGDataModule,
    Regression,
    cross_validate,
    datasets,
    evaluate,
    load_model,
    protocols,
    score,
)
from doa_torch.index.copies import _MADE_UP_HOURS
from doa_torch.runs.comparing.statistics import SAME_ROWS
from doa_torch.runs.stored_tables import read_metrics
from tests.support import edf_bytes, patient, simulated

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
STATES = pd.DataFrame(
    {"start": [0, 100, 400], "end": [100, 400, 500], "class": ["conscious", "unconscious", "conscious"]}
)


def observed(n_subjects=2, table=STATES):
    eeg = [patient(number)[0].data for number in range(1, n_subjects + 1)]
    return datasets.InMemory(eeg, [table.copy() for _ in eeg], sfreq=125)


def overall(results, task="index"):
    return results.metrics.query("subject == '' and task == @task").set_index("metric").value


def test_both_sides_the_auc_and_the_alarms_by_hand():
    time_s = np.arange(1, 501)
    index = np.select(
        [time_s <= 90, time_s <= 370], [90, 40], 75
    )  # 10 s of 200 too low, and 30 s of 300 too high
    alarm = (time_s > 380).astype(int)
    table = pd.DataFrame({"recording": "recording1", "time_s": time_s, "prediction": index, "alarm": alarm})
    found = overall(score(table, observed(1)))
    auc = roc_auc_score((time_s <= 100) | (time_s > 400), index)
    expected = {"awake_under_60": 0.05, "unconscious_over_60": 0.1, "auc": auc, "pk": auc}
    expected |= {"recoveries_alarmed": 1, "n_false_alarms": 0, "n_hours": 500 / 3600}
    assert found[list(expected)].tolist() == pytest.approx(list(expected.values()), abs=1e-6)


@pytest.mark.parametrize(
    ("onset_s", "caught", "n_false"), [(200, 0, 1), (350, 1, 0), (410, 1, 0), (470, 0, 0)]
)
def test_an_alarm_counts_within_a_minute_of_an_observed_return(onset_s, caught, n_false):
    time_s = np.arange(1, 501)
    alarm = ((time_s >= onset_s) & (time_s < onset_s + 20)).astype(int)
    table = pd.DataFrame({"recording": "recording1", "time_s": time_s, "prediction": 50, "alarm": alarm})
    found = overall(score(table, observed(1)))
    assert found[["recoveries_alarmed", "n_false_alarms"]].tolist() == [caught, n_false]


def test_evaluate_scores_each_patient_and_each_recorder(cli, tmp_path):
    STATES.to_csv(tmp_path / "states.csv", index=False)
    for number in (1, 2, 3):
        eeg = patient(number)[0].data[0].clip(-799, 799)
        (tmp_path / f"p{number}.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 125, eeg, 800)]))
    rows = "".join(f"p{number}.edf,p{number},states.csv,{'ab'[number % 2]}\n" for number in (1, 2, 3))
    (tmp_path / "study.csv").write_text(f"path,subject,labels,recorder\n{rows}")
    done = cli("evaluate data=manifest data.path=study.csv hydra.run.dir=run")
    assert "awake_under_60" in done.out and "unconscious_over_60" in done.out and "auc" in done.out
    subjects = read_metrics(tmp_path / "run").query("metric == 'unconscious_over_60'").subject
    assert set(subjects) == {"", "p1", "p2", "p3", "recorder=a", "recorder=b"}


def test_the_index_is_ranked_against_another_label_in_its_own_direction(tmp_path):
    bis = patient()[1].bis
    cases = observed(1, pd.DataFrame({"time_s": bis.time_s, "propofol": ((100 - bis.values) / 12).round(1)}))
    results = evaluate(load_model(), cases, against={"propofol": {"kind": "value"}})
    rows = results.predictions.dropna(subset="prediction")
    pk = (1 + scipy.stats.somersd(rows.target, rows.prediction.round(1)).statistic) / 2
    found = overall(results, "propofol")
    assert found[["pk", "direction_prediction"]].tolist() == pytest.approx([1 - pk, -1], abs=0.01)
    results.save(tmp_path)
    assert "propofol" in (tmp_path / "report.html").read_text()


def test_one_state_calibrates_the_index_and_awake_people_are_not_forgotten(real_data, monkeypatch, tmp_path):
    """The site's patients are labelled unconscious, and read too high through its recorder."""
    # It needs all the simulated EEG that a user gets, and the shared cache holds less.
    monkeypatch.setattr("doa_torch.index.copies._MADE_UP_HOURS", _MADE_UP_HOURS)
    monkeypatch.setenv("DOA_TORCH_CACHE", str(tmp_path))
    patients = [case.load()[0].data[0] for case in datasets.NTUH(real_data / "ntuh")[:3]]
    middles = [eeg[len(eeg) // 2 :][: 125 * 300] for eeg in patients]
    through_recorder = [eeg[1:] + 2.5 * eeg.diff() for eeg in middles]
    table = {"start": [0], "end": [299], "class": ["unconscious"]}
    site = datasets.InMemory(through_recorder, [table] * 3, sfreq=125)
    data = EEGDataModule.for_model(load_model(), site, val=0, batch_size=128)
    task = Regression(load_model(), lr=0.002, draw="bootstrap")
    tuned = cross_validate(
        task, data, protocols.CrossSubject(holdout=0.3), {"max_steps": 150}, refit=True
    ).model
    before, after = (overall(evaluate(model, site))["unconscious_over_60"] for model in (load_model(), tuned))
    assert before > 0.3 and after < 0.05
    assert overall(evaluate(tuned, datasets.EEGMAT(real_data / "awake")[:8]))["awake_under_60"] < 0.01


def test_two_states_leave_the_index_its_scale(real_data):
    patients = [case.load()[0].data[0] for case in datasets.NTUH(real_data / "ntuh")[:3]]
    middles = [eeg[len(eeg) // 2 :][: 125 * 300] for eeg in patients]
    table = {"start": [0], "end": [299], "class": ["unconscious"]}
    site = datasets.InMemory(middles, [table] * 3, sfreq=125)
    data = EEGDataModule.for_model(load_model(), site, val=0, batch_size=128)
    task = Regression(load_model(), lr=0.002, draw="bootstrap")
    results = cross_validate(task, data, protocols.CrossSubject(holdout=0.3), {"max_steps": 150}, refit=True)
    other = datasets.NTUH(real_data / "ntuh")[3].load()[0]
    shifts = results.model.predict(other)["index"] - load_model().predict(other)["index"]
    assert shifts.abs().mean() < 4


def test_runs_that_were_scored_on_the_same_intervals_compare_without_a_warning(cli, tmp_path):
    results = evaluate(load_model(), observed())
    for name in ("first", "second"):
        results.save(tmp_path / name)
    done = cli("compare first second --out table.csv")
    assert "in common" not in done.out + done.err
    assert set(pd.read_csv(tmp_path / "table.csv").compared_on) == {SAME_ROWS}


def test_armed_says_whether_the_alarm_could_fire():
    rows = load_model().predict(simulated(1)[0].load()[0])
    assert not rows.armed[:45].any() and (rows.armed >= rows.alarm).all()


def test_alarms_an_hour_count_the_whole_recording_and_false_ones_the_marked_part():
    time_s = np.arange(1, 501)
    alarm = np.isin(time_s, [50, 400]).astype(int)
    table = pd.DataFrame({"recording": "recording1", "time_s": time_s, "prediction": 50, "alarm": alarm})
    states = pd.DataFrame({"start": [0], "end": [200], "class": ["unconscious"]})
    found = overall(score(table, observed(1, states)))
    assert found.alarms_per_hour == pytest.approx(2 / 500 * 3600)
    assert found.false_alarms_per_hour == pytest.approx(1 / 200 * 3600)


def test_the_report_shows_both_sides_of_each_patient_and_says_when_they_are_few(tmp_path):
    results = evaluate(load_model(), observed())
    results.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "index: coverage while awake" in page and "index: share under 60 while awake" in page
    assert "Only 2 patient(s) were scored" in page and "Only 2 patient(s) were scored" in repr(results)


def test_a_metric_of_ones_own_is_shown():
    results = evaluate(load_model(), simulated(2), metrics={"r2": torchmetrics.R2Score()})
    assert " r2 " in repr(results)
