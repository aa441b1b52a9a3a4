"""A comparison's numbers against plain pandas, SciPy and statsmodels."""

import weakref

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from doa_torch import Notice, compare
from doa_torch.evaluation.common_rows import RowSet
from doa_torch.evaluation.paired import holm, signed_rank_p
from doa_torch.evaluation.parts import Part
from tests.comparing.runs import errors_by_patient, labels, noisy, run_of

TABLES = {
    name: [noisy(labels(), spread, [number, seed]) for seed in range(3)]
    for number, (name, spread) in enumerate({"first": 5, "alike": 5, "better": 2}.items())
}


@pytest.fixture(scope="module")
def comparison():
    return compare({name: list(map(run_of, seeds)) for name, seeds in TABLES.items()})


def error(table):
    return (table.prediction - table.target).abs().mean()


def test_seeds_are_pooled_into_a_mean_and_a_deviation(comparison):
    scores = comparison.scores.query("metric == 'mae'").set_index("model")
    for name, seeds in TABLES.items():
        errors = list(map(error, seeds))
        assert scores.loc[name, ["value", "sd"]].tolist() == pytest.approx(
            [np.mean(errors), np.std(errors, ddof=1)]
        )
    assert scores[["n_seeds", "n_subjects", "n_rows"]].drop_duplicates().to_numpy().tolist() == [[3, 12, 360]]


def test_the_interval_is_scipys_bootstrap_of_patients_for_the_mean_over_seeds(comparison):
    each = np.mean([errors_by_patient(table) for table in TABLES["first"]], 0)
    expected = scipy.stats.bootstrap([each], np.mean, method="percentile", random_state=0).confidence_interval
    found = comparison.scores.query("model == 'first' and metric == 'mae'")[["ci_low", "ci_high"]]
    assert found.iloc[0].tolist() == pytest.approx(list(expected), abs=0.1 * (expected.high - expected.low))


def test_differences_are_scipys_over_patients_with_their_seeds_averaged(comparison):
    each = {name: np.mean([errors_by_patient(table) for table in seeds], 0) for name, seeds in TABLES.items()}
    for row in comparison.differences.query("metric == 'mae'").itertuples():
        assert row.minus == "first"
        assert row.difference == pytest.approx((each[row.model] - each["first"]).mean())
        assert row.p_value == pytest.approx(scipy.stats.wilcoxon(each[row.model], each["first"]).pvalue)


@pytest.mark.skipif(scipy.__version__ < "1.15", reason="it took few patients with ties otherwise")
@settings(max_examples=25)
@given(st.lists(st.integers(-4, 4), min_size=2, max_size=8).filter(any))
def test_the_signed_rank_test_equals_scipys_with_ties_and_zeros(differences):
    assert signed_rank_p(np.array(differences, float)) == pytest.approx(
        scipy.stats.wilcoxon(differences).pvalue
    )


def test_all_tests_of_a_comparison_are_one_family(comparison):
    found = comparison.differences
    assert len(found) == 8
    np.testing.assert_allclose(found.p_holm, multipletests(found.p_value, method="holm")[1])


@settings(max_examples=15)  # statsmodels collects garbage in each call
@given(st.lists(st.sampled_from([0.001, 0.01, 0.03, 0.04, 0.5, 1.0, np.nan]), min_size=1, max_size=9))
def test_holm_equals_statsmodels_and_counts_no_missing_test(p_values):
    given = pd.Series([0.02, *p_values])
    found = holm(given)
    assert found.isna().equals(given.isna())
    np.testing.assert_allclose(found.dropna(), multipletests(given.dropna(), method="holm")[1])


def test_the_sentence_says_what_is_established_and_what_is_not(comparison):
    text = str(comparison)
    assert "better is better than first; no difference from first is established for alike" in text
    assert "first is worse than better" in str(
        compare({name: run_of(TABLES[name][0]) for name in ("better", "first")})
    )


@pytest.mark.slow
def test_with_no_true_difference_one_is_found_in_at_most_one_comparison_in_twenty():
    """Each model suits each patient by chance, and its seeds share that luck. They must not count as evidence."""
    rng = np.random.default_rng(0)
    table = labels(20).assign(target=lambda rows: rows.time_s % 10 // 5)

    def model():
        chances = rng.uniform(0.6, 0.9, 20).repeat(len(table) // 20)
        guesses = [table.target.where(rng.random(len(table)) < chances, 1 - table.target) for _ in range(2)]
        return [run_of(table.assign(prediction=guess), kind="classes") for guess in guesses]

    found = [(compare({name: model() for name in "abc"}).differences.p_holm < 0.05).any() for _ in range(40)]
    assert sum(found) <= 4  # at one in twenty, more would come by chance once in twenty simulations


def test_all_are_scored_on_the_rows_that_all_have_scored():
    whole = noisy(labels(), 5, 0)
    late = noisy(labels(), 5, 1).query("time_s >= 50")
    declining = noisy(labels(), 5, 2)
    declining.loc[declining.time_s >= 100, "prediction"] = np.nan
    tables = {"whole": whole, "late": late, "declining": declining}
    comparison = compare({name: run_of(table) for name, table in tables.items()})
    scores = comparison.as_one_table().query("metric == 'mae'").set_index("model")
    assert scores.n_rows.tolist() == [120] * 3 and scores.n_rows_lost.tolist() == [240, 120, 120]
    assert scores.value.tolist() == pytest.approx(
        [error(table.query("50 <= time_s < 100")) for table in tables.values()]
    )


@pytest.mark.parametrize("bis_step_s", [1, 5])
@pytest.mark.parametrize("steps_s", [(1, 2), (2, 1), (4, 1), (1, 10), (4, 4)])
def test_runs_with_other_steps_meet_on_the_same_values_of_bis(bis_step_s, steps_s):
    bis_s = np.arange(20, 400, bis_step_s)
    values = np.random.default_rng(0).permutation(len(bis_s)) + 100.0
    sets = []
    for step_s in steps_s:
        rows = pd.DataFrame(
            {"recording": "a", "time_s": bis_s // step_s * step_s, "target": values, "bis_s": bis_s}
        )
        rows = rows.drop_duplicates("time_s")
        sets.append((RowSet.of(Part("index", "", "index", True, 2, step_s), rows)[0], rows.bis_s.to_numpy()))
    (first, first_s), (second, second_s) = sets
    places = first.places_in(second)
    assert (
        first_s[places >= 0].tolist()
        == second_s[places[places >= 0]].tolist()
        == sorted({*first_s} & {*second_s})
    )


def test_one_runs_predictions_are_in_memory_at_a_time():
    alive = []
    n_alive = []
    runs = {str(seed): run_of(noisy(labels(), 5, seed)) for seed in range(4)}

    def watching(read):
        n_alive.append(sum(table() is not None for table in alive))
        table = read()
        alive.append(weakref.ref(table))
        return table

    for run in runs.values():
        run.read_predictions = lambda read=run.read_predictions: watching(read)
    compare(runs)
    assert n_alive == [0] * 8


def test_runs_that_differ_in_more_than_their_seed_are_not_pooled_in_silence():
    mixed = [run_of(noisy(labels(), 3, seed), seed=seed, lr=seed) for seed in (1, 2)]
    with pytest.warns(Notice, match="pooled as seeds, although they differ in lr"):
        compare({"mixed": mixed})
