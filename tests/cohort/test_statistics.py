"""Pk, and group spectra."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import somersd

from doa_torch import InputError, Recording, datasets, extract_features, measure_cohort
from tests.cohort.signals import SFREQ, coloured, sine, study_of, times
from tests.support import patient

MOAAS = np.repeat([5, 3, 1, 4], 10)  # of each window
LABELS = {"start": [0, 40, 80, 120], "end": [40, 80, 120, 160], "moaas": [5, 3, 1, 4]}


def sedation(seed):
    """Alpha grows as the score falls."""
    return coloured(-1, duration_s=160, seed=seed) + sine(1, 10, 160) * np.repeat(18 - 3 * MOAAS, 4 * SFREQ)


@pytest.fixture(scope="module")
def ranked():
    cases = datasets.InMemory(
        [sedation(seed) for seed in range(5)], [dict(LABELS) for _ in range(5)], sfreq=SFREQ
    )
    return measure_cohort(cases, against="moaas", smoothing_s=4)


def test_pk_is_that_of_somers_d():
    # Pk takes the windows that every measure has, and the index may decline a sine in noise.
    signal = patient(duration_s=1800)[0].data[:1, 125 * 700 : 125 * 860]
    table = extract_features(signal, ["pe"], sfreq=125, length_s=4)
    labels = {name: values[1:] for name, values in LABELS.items()}  # the index takes a while to start
    expected = (somersd(MOAAS[10:], table.pe[10:]).statistic + 1) / 2
    cases = datasets.InMemory([signal], [labels], sfreq=125)
    scores = measure_cohort(cases, against="moaas", smoothing_s=4).pk.set_index("measure")
    assert scores.n_windows["pe"] == 30
    assert scores.pk["pe"] == pytest.approx(max(expected, 1 - expected))


def test_a_measure_that_falls_with_the_label_says_so_and_can_be_best(ranked):
    best = ranked.pk.iloc[0]
    assert (best.measure, best.direction) == ("alpha_db", "falls") and best.pk > 0.9


def test_each_interval_holds_its_estimate(ranked):
    varying = ranked.pk.query("direction != 'none'")
    assert ((varying.ci_low < varying.pk) & (varying.pk < varying.ci_high)).all()


def test_differences_are_those_of_the_scores(ranked):
    scores = ranked.pk.set_index("measure").pk
    differences = ranked.pk_differences
    assert len(differences) == len(scores) * (len(scores) - 1) / 2
    np.testing.assert_allclose(
        differences.difference, scores[differences.measure].array - scores[differences.minus].array
    )


def test_differences_are_paired():
    cases = datasets.InMemory(
        [sedation(seed) for seed in range(3)], [dict(LABELS) for _ in range(3)], sfreq=SFREQ
    )
    results = measure_cohort(cases, against="moaas", bands={"twin": (8, 12)})
    twins = results.pk_differences.query("measure == 'alpha_db' and minus == 'twin_db'").iloc[0]
    assert twins.ci_low == twins.ci_high == 0
    assert results.pk.query("measure == 'twin_db'").eval("ci_high > ci_low").all()


def test_patients_are_resampled_and_not_recordings():
    cases = datasets.InMemory(
        [sedation(0), sedation(1)], [dict(LABELS), dict(LABELS)], ["p1", "p1"], sfreq=SFREQ
    )
    results = measure_cohort(cases, against="moaas")
    assert (results.pk.n_subjects == 1).all() and results.pk.ci_low.isna().all()
    assert (results.group_spectra.n_subjects == 1).all() and results.group_spectra.ci_low.isna().all()


def test_consciousness_comes_from_the_markers():
    signal = coloured(-1) + sine(30, 10) * (times(120) > 60)
    results = study_of(signal, {"start": [60], "class": ["LOC"]}, against="conscious")
    assert results.pk.set_index("measure").loc["alpha_db", ["direction", "pk"]].tolist() == ["falls", 1]


def test_a_label_that_nobody_has_is_refused_with_those_that_there_are():
    with pytest.raises(InputError, match="moas.*The labels are: moaas"):
        study_of(sedation(0), LABELS, against="moas")


def test_a_recording_that_lacks_a_measure_of_the_others_is_named():
    usual = [Recording(sedation(seed), SFREQ) for seed in range(2)]
    slow = Recording(coloured(duration_s=160, sfreq=63), 63)
    cases = datasets.InMemory([*usual, slow], [dict(LABELS) for _ in range(3)])
    results = measure_cohort(cases, against="moaas")
    assert (results.pk.n_subjects == 2).all()
    assert results.left_out.query("left_out == 'Pk against moaas'").recording.tolist() == ["recording3"]


def grouped(gains, cells, subjects=None):
    cases = datasets.InMemory(
        [gain * coloured(duration_s=20) for gain in gains], subjects=subjects, sfreq=SFREQ
    )
    return datasets.DataSet(
        "study", [replace(case, columns={"arm": cell}) for case, cell in zip(cases, cells)]
    )


def test_the_difference_between_groups_and_its_band():
    gains = np.array([1, 1.1, 1.2, 2, 2.2, 2.4])
    table = measure_cohort(grouped(gains, "aaabbb"), by="arm").group_spectra
    difference = table.query("minus == 'arm = a'")
    np.testing.assert_allclose(difference.db, 20 * np.log10(2), atol=0.01)
    standard_error = np.sqrt(2 * np.var(20 * np.log10(gains[:3])) / 3)
    np.testing.assert_allclose(difference.ci_high - difference.ci_low, 3.92 * standard_error, rtol=0.15)


def test_a_crossover_stays_paired():
    cases = grouped([1, 2, 4, 2, 4, 8], "aaabbb", ["p1", "p2", "p3"] * 2)
    difference = measure_cohort(cases, by="arm").group_spectra.dropna(subset="minus")
    np.testing.assert_allclose(difference[["ci_low", "ci_high"]], 20 * np.log10(2), atol=0.01)


def test_many_numbers_are_split_at_their_median_and_an_empty_cell_is_in_no_group():
    results = measure_cohort(grouped([1] * 9, [*map(str, range(20, 100, 10)), ""]), by="arm")
    sizes = results.group_spectra.query("minus.isna()").groupby("group").n_subjects.first()
    assert sizes.to_dict() == {"arm > 55": 4, "arm ≤ 55": 4}
    assert pd.isna(results.summary.arm[8]) and "its arm is empty" in results.left_out.reason.tolist()


def test_an_unknown_column_is_refused_with_the_choices():
    with pytest.raises(InputError, match="no column 'age'.*arm"):
        measure_cohort(grouped([1], "a"), by="age")
