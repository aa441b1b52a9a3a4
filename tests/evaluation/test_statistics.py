"""Each statistic and interval against an independent reference, or a case worked by hand."""

from itertools import combinations

import antropy
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.calibration import calibration_curve
from sklearn.metrics import brier_score_loss, roc_auc_score

from doa_torch import EEGDataModule, Recording, datasets
from doa_torch.evaluation.alarms import alarm_counts
from doa_torch.evaluation.paired import paired_difference
from doa_torch.evaluation.scoring import scores_of
from doa_torch.evaluation.single_measures import single_measures
from doa_torch.evaluation.value_scores import exact_intervals
from doa_torch.index.output import Index
from doa_torch.io.recording import Track
from doa_torch.targets.outputs import Consciousness, Ordinal, Value
from tests.support import noise


def scored(output, subject, target, prediction, p_conscious=np.nan, **measures):
    columns = {"subject": subject, "target": np.asarray(target, float), "prediction": prediction}
    rows = pd.DataFrame(columns | {"conscious": np.nan, "p_conscious": p_conscious} | measures)
    table, curve, _ = scores_of(output, rows, [f"p{number}" for number in range(max(subject) + 1)], 0)
    return table[table.subject == ""].set_index("metric"), curve


@pytest.fixture(scope="module")
def cohort():
    """Patients of unequal length, each with an offset of their own."""
    rng = np.random.default_rng(0)
    subject = np.repeat(range(30), rng.integers(5, 40, 30))
    bis = rng.uniform(10, 98, len(subject)).round()
    index = (0.8 * bis + 12 + rng.normal(0, 4, 30)[subject] + rng.normal(0, 6, len(subject))).round()
    return subject, bis, index


def pk(indicator, state):
    return (1 + scipy.stats.somersd(state, indicator).statistic) / 2


def ccc(x, y):
    return 2 * np.cov(x, y, ddof=0)[0, 1] / (x.var() + y.var() + (x.mean() - y.mean()) ** 2)


def test_limits_of_agreement_by_hand():
    """Differences (1, 3) and (5, 7, 9): the mean squares are 30 and 10/3, and the divisor is (25 - 13) / 5."""
    found, _ = scored(Value("x"), np.array([0, 0, 1, 1, 1]), [10, 20, 30, 40, 50], [11, 23, 35, 47, 59])
    reach = 1.96 * np.sqrt((30 - 10 / 3) / 2.4 + 10 / 3)
    assert found.value[["bias", "loa_low", "loa_high"]].tolist() == pytest.approx([5, 5 - reach, 5 + reach])


@pytest.mark.parametrize("subject", [[0, 0, 0, 0], [0, 1, 2, 3]], ids=["one patient", "one row each"])
def test_limits_of_agreement_without_repeats_are_the_classic_ones(subject):
    found, _ = scored(Value("x"), np.array(subject), [1, 2, 3, 4], [2, 2, 6, 3])
    assert found.value["loa_high"] == pytest.approx(0.75 + 1.96 * np.std([1, 0, 3, -1], ddof=1))


@pytest.mark.slow
def test_scores_and_intervals_against_a_plain_bootstrap(cohort):
    subject, bis, index = cohort
    found, _ = scored(Index("index"), subject, bis, index, pe=-index)
    references = {
        "mae": lambda x, y: np.abs(x - y).mean(),
        "bias": lambda x, y: (x - y).mean(),
        "pearson_r": lambda x, y: scipy.stats.pearsonr(x, y).statistic,
        "ccc": ccc,
        "bias_bis_0_30": lambda x, y: (x - y)[y < 30].mean(),
        "pearson_r_bis_40_60": lambda x, y: np.corrcoef(x[(y >= 40) & (y < 60)], y[(y >= 40) & (y < 60)])[
            0, 1
        ],
        "pk": lambda x, y: (
            0.5 + (np.sign(x - x[:, None]) * np.sign(y - y[:, None])).sum() / (y != y[:, None]).sum() / 2
        ),
    }
    places, rng = [np.flatnonzero(subject == one) for one in range(30)], np.random.default_rng(1)
    draws = [np.concatenate([places[one] for one in rng.integers(30, size=30)]) for _ in range(400)]
    for metric, reference in references.items():
        resampled = [reference(index[at], bis[at]) for at in draws]
        low, high = np.quantile(resampled, (0.025, 0.975))
        assert found.value[metric] == pytest.approx(reference(index, bis), abs=1e-6), metric
        assert found.loc[metric, ["ci_low", "ci_high"]].tolist() == pytest.approx(
            [low, high], abs=0.15 * (high - low)
        )
    assert found.value["pk_se"] == pytest.approx(np.std(resampled), rel=0.15)
    assert found.value["pk"] == pytest.approx(pk(index, bis))


def test_a_measure_that_falls_with_the_label_is_taken_in_its_own_direction(cohort):
    subject, bis, index = cohort
    found, _ = scored(Value("propofol"), subject, bis, index, pe=-index)
    assert found.value[["baseline_pk_pe", "direction_pe"]].tolist() == pytest.approx([found.value["pk"], -1])


def test_brier_auc_and_calibration_against_scikit_learn(cohort):
    subject, bis, index = cohort
    state, p = bis > 60, scipy.stats.norm.cdf(index, 60.3, 15)
    found, curve = scored(Consciousness("induction"), subject, state, p > 0.5, p)
    assert found.value[["brier", "auc"]].tolist() == pytest.approx(
        [brier_score_loss(state, p), roc_auc_score(state, p)]
    )
    np.testing.assert_allclose([curve.conscious, curve.p_conscious], calibration_curve(state, p, n_bins=10))
    assert (curve.ci_low <= curve.conscious).all() and (curve.conscious <= curve.ci_high).all()


def test_the_best_single_guess_within_one_class():
    found, _ = scored(
        Ordinal("depth", (1, 2, 3, 4, 5)), np.zeros(10, int), [1] * 5 + [2, 2, 3, 4, 5], [1] * 10
    )
    assert found.value[["within_one", "baseline_within_one"]].tolist() == pytest.approx([0.7, 0.8])


def test_a_paired_difference_against_all_flips_of_sign():
    gains = np.array([1, 2, 3, 4, 5, -0.5])
    mean, low, high, p_value = paired_difference(np.zeros(6), gains)
    small = sum(sum(ranks) <= 1 for size in range(7) for ranks in combinations(range(1, 7), size))
    reference = scipy.stats.bootstrap(
        [gains], np.mean, method="percentile", random_state=0
    ).confidence_interval
    assert (mean, p_value) == pytest.approx((gains.mean(), 2 * small / 2**6))
    assert (low, high) == pytest.approx(reference, abs=0.25)


def test_exact_intervals():
    counts = {"n_recoveries": 15, "recoveries_alarmed": 1, "n_hours": 10}
    found = exact_intervals(
        counts | dict.fromkeys(["n_episodes", "n_alarms", "n_unscored_alarms", "n_false_alarms"], 0)
    )
    assert found["recoveries_alarmed"] == pytest.approx((0.025 ** (1 / 15), 1))
    assert found["false_alarms_per_hour"] == pytest.approx((0, -np.log(0.025) / 10))


def test_every_onset_and_episode_is_counted():
    time_s = np.arange(1.0, 7201)
    bis, alarm = np.full(7200, 45.0), np.zeros(7200, int)
    bis[1000:1100], bis[2000:2100], bis[3050:3100], bis[7000:] = 85, 85, 65, 90
    for start in (960, 3000, 4000, 5100, 6980):  # true, light, false, unscored, true
        alarm[start : start + 30] = 1
    shown = (time_s < 5000) | (time_s > 5500)
    rows = {"time_s": time_s, "alarm": alarm, "technical_alarm": (time_s <= 72).astype(int)}
    found = alarm_counts(rows, Track(time_s[shown], bis[shown]))
    expected = {"alarms": 5, "true_alarms": 2, "light_alarms": 1, "false_alarms": 1, "unscored_alarms": 1}
    expected |= {
        "episodes": 3,
        "episodes_caught": 2,
        "recoveries": 1,
        "recoveries_caught": 1,
        "lead_s": 40 + 20,
    }
    assert found.items() >= (expected | {"hours": 2, "deep_in_alarm": 60, "in_technical_alarm": 72}).items()


def test_single_measures_are_those_of_the_eeg_whatever_the_runs_features():
    time_s = np.arange(125 * 120) / 125
    eeg = 30 * np.sin(2 * np.pi * np.where(time_s < 60, 35, 15) * time_s) + noise(len(time_s)) / 100
    cases = datasets.InMemory([Recording(eeg, 125, tracks={"bis": (time_s[::625], np.full(24, 50.0))})])
    data = EEGDataModule(cases, "index", features=["tespar_s"], filter={"low": 1, "high": 4}, val=0, test=0)
    found = pd.DataFrame(single_measures(data.preparation.windows), data.preparation.windows.rows.time_s)
    fast, slow = found.loc[40:58].mean(), found.loc[100:].mean()
    assert (fast.sef95, slow.sef95) == pytest.approx(
        (35, 15), abs=1
    ) and fast.beta_ratio > 2 > -2 > slow.beta_ratio
    assert slow.pe == pytest.approx(antropy.perm_entropy(eeg[-2500:], normalize=True), abs=0.02)
