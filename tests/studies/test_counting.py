"""The robustness study's counts, on cases worked by hand."""

import numpy as np
import pandas as pd
import pytest

from doa_torch.studies import robustness_checks as checks
from doa_torch.studies.marker_doubt import doubt_table
from doa_torch.studies.robustness import pooled

NAN = np.nan


def rows(first_s, **columns):
    table = pd.DataFrame(columns)
    return table.assign(time_s=first_s + np.arange(len(table)))


def counted(counts):
    return [(one.value, one.total) for one in counts]


def test_awake_rows_count_once_settled():
    table = rows(18, index=[10, 10, 50, NAN, 70, 90, 60], uncertain=[1, 1, 0, NAN, 1, 0, 1])
    assert counted(checks.count_awake("x", table)) == [(1, 4), (2, 4), (1, 4), (4, 5), (65, 1)]


def test_a_waking_counts_from_the_first_alarm_after_it():
    table = rows(
        100,
        alarm=[1, 0, 0, 0, 0, 0],
        technical_alarm=[0, 0, 1, 0, 0, 0],
        quality=["ok", "ok", "noisy", "ok", "ok", "ok"],
        index=[40, 40, 40, 59, 60, NAN],
    )
    assert counted(checks.count_waking("x", table, 100)) == [(True, 1), (1, 4)]
    assert counted(checks.count_waking("x", table[1:], 41))[0] == (False, 1)


def test_asleep_and_loose():
    assert counted(checks.count_asleep("x", rows(19, alarm=[1, 1, 0, 0], index=[1, NAN, 1, 1]))) == [
        (1, 3),
        (2, 3),
    ]
    table = rows(10, index=[40] * 22 + [NAN] * 3, sr=[0.2] * 22 + [0.5, 0.5, NAN])
    assert counted(checks.count_loose(table, 10)) == [(1, 4), (2, 4)]


def test_pooling():
    lines = [("a1", "a", 1, 10), ("a2", "a", 0, 30), ("b1", "b", 4, 10)]
    counts = [(name, who, *checks.Count("share", value, total)) for name, who, value, total in lines]
    counts += [
        (name, who, *checks.Count("least", 70 + value, 1, "min", True)) for name, who, value, _ in lines
    ]
    table, each = pooled(
        pd.DataFrame(counts, columns=["recording", "subject", *checks.Count._fields]),
        np.random.default_rng(0),
    )
    assert table.iloc[:, 2:].to_numpy() == pytest.approx(
        np.array([[0.1, 0.025, 0.4, 0.4, 3], [70, 70, 74, 70, 3]])
    )
    assert each.share.tolist() == [0.1, 0, 0.4]


def test_errors_are_split_by_whether_bis_bears_the_label_out():
    conscious = np.array([0, 0, 0, 0, 1, 1, 1, 1], bool)
    predicted = np.array([0, 1, 1, 1, 1, 1, 1, 0], bool)
    table = doubt_table(conscious, predicted, np.array([40, 59, 60, 75, 79, 80, 90, 95]))
    assert table.values.tolist() == [
        ["conscious", False, 1 / 8, 0, 1],
        ["conscious", True, 3 / 8, 1 / 4, pytest.approx(2 / 3)],
        ["unconscious", False, 2 / 8, 2 / 4, 0],
        ["unconscious", True, 2 / 8, 1 / 4, 1 / 2],
    ]
