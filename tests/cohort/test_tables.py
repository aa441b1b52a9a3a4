"""The table over time, the counts of who was left out, and the differences between groups."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from doa_torch import InputError, datasets, measure_cohort
from doa_torch.cohort.differences import group_differences
from doa_torch.io.own_tables import is_own_table
from tests.cohort.signals import SFREQ, coloured, sine, study_of, whole

pytestmark = pytest.mark.filterwarnings("ignore::doa_torch.Notice")


@pytest.fixture(scope="module")
def results():
    time_s = np.arange(0, 600, 5)
    track = pd.DataFrame({"time": time_s, "bis": np.where((time_s >= 250) & (time_s < 300), 35, 50)})
    track["propofol"] = np.where(time_s < 150, 0, 3)
    events = pd.DataFrame({"time": [100, 560], "event": ["LOC", "ROC"]})
    signal = coloured(peak_hz=10, duration_s=600)
    return study_of(signal, pd.concat([track, events]), against=["bis", "propofol"], over_time=True)


def test_each_window_has_its_times_phase_and_labels(results):
    row = results.over_time.set_index("time_s").loc[280]
    assert row[["from_induction_s", "from_recovery_s", "phase", "quality"]].tolist() == [
        180,
        -280,
        "maintenance",
        "ok",
    ]
    assert row[["bis", "propofol"]].tolist() == [35, 3]
    assert len(results.over_time) == 150


def test_the_measures_over_time_are_named_as_in_the_summary(results):
    measures = ["alpha_db", "alpha_relative", "alpha_peak_hz", "aperiodic_slope", "sef95", "pe"]
    in_phase = results.over_time.query("phase == 'maintenance'")[measures].mean()
    summary = results.summary.set_index("phase").loc["maintenance", measures].astype(float)
    np.testing.assert_allclose(in_phase, summary, rtol=0.1)


def test_the_summary_has_the_time_under_40_and_the_labels_means(results):
    summary = results.summary.set_index("phase")
    assert summary.bis_below_40_s.to_dict() == {"all": 50, "baseline": 0, "maintenance": 50, "emergence": 0}
    assert summary.propofol[["baseline", "maintenance"]].tolist() == [0, 3]


@pytest.mark.slow
def test_the_saved_tables_are_known_as_ours(results, tmp_path):
    results.save(tmp_path)
    assert all(map(is_own_table, tmp_path.glob("*.csv")))
    assert pd.read_csv(tmp_path / "over_time.csv").shape == results.over_time.shape


def test_relative_alpha_is_its_share_of_the_power():
    signal = sine(20, 10) + sine(20 * 3**0.5, 3) + 0.01 * coloured()
    assert whole(signal).alpha_relative == pytest.approx(0.25, abs=0.01)


def test_a_short_phase_is_left_out_and_counted():
    tables = [{"time": [0, end], "phase": ["awake", "asleep"]} for end in (20, 60)]
    cases = datasets.InMemory(
        [coloured(), coloured(seed=1), coloured(duration_s=20)], [*tables, None], sfreq=SFREQ
    )
    results = measure_cohort(cases, min_clean_s=40)
    assert results.summary.groupby("phase").size().to_dict() == {"all": 2, "asleep": 2, "awake": 1}
    flow = results.flow.set_index("phase")[["listed", "without_phase", "too_little_clean", "analysed"]]
    assert flow.loc["all"].tolist() == [3, 0, 1, 2]
    assert flow.loc["awake"].tolist() == [3, 1, 1, 1]
    assert results.left_out.reason.str.contains("40 s are needed").sum() == 2


def test_two_spellings_of_a_phase_are_one_phase():
    tables = [{"time": [0, 40, 80], "phase": [word, "Asleep", word.upper()]} for word in ("Awake", "awake")]
    results = measure_cohort(datasets.InMemory([coloured(), coloured(seed=1)], tables, sfreq=SFREQ))
    assert results.summary.phase.tolist() == ["all", "Awake", "Asleep"] * 2


def test_a_misspelt_event_is_refused_before_anything_is_measured(monkeypatch):
    monkeypatch.setattr("doa_torch.cohort.study.measure_case", None)
    events = {"time": [20, 90], "event": ["Incision", "closure"]}
    with pytest.raises(InputError, match="needs incison.*Incision, closure"):
        study_of(coloured(), events, phases={"surgery": "incison..closure"})


@pytest.mark.parametrize(
    ("subjects", "reference"),
    [
        ("abcdefgh", lambda second, first: scipy.stats.ttest_ind(second, first, equal_var=False)),
        ("abcdabcd", scipy.stats.ttest_rel),
    ],
)
def test_a_difference_has_scipys_interval(subjects, reference):
    values = np.random.default_rng(0).normal(size=8) * np.repeat([1, 3], 4)
    keys = {"subject": list(subjects), "recording": range(8), "phase": "all"}
    summary = pd.DataFrame(keys | {"duration_s": values, "channel": "Fp1", "sfreq": 125})
    (row,) = group_differences(summary, pd.Series(list("xxxxyyyy"), dtype="category")).itertuples()
    assert (row.group, row.minus) == ("y", "x")
    assert (row.ci_low, row.ci_high) == pytest.approx(reference(values[4:], values[:4]).confidence_interval())
