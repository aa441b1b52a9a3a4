import numpy as np
import pytest

from doa_torch import InputError
from tests.cohort.signals import coloured, sine, study_of, times

TIME_S = times(600)
SIGNAL = coloured(duration_s=600) / 10 + sine(1, 10, 600) * np.select(
    [TIME_S < 100, TIME_S < 320], [5, 20], 10
)
MARKERS = {"start": [100, 160, 500], "class": ["LOC", "Incision", "ROC"]}


def column(name, labels, **options):
    return study_of(SIGNAL, labels, **options).summary.set_index("phase")[name].to_dict()


def test_the_usual_phases_lie_around_the_markers():
    assert column("duration_s", MARKERS) == {"all": 600, "baseline": 70, "maintenance": 100, "emergence": 180}


def test_each_phase_is_measured_on_its_own_eeg():
    powers = column("alpha_db", MARKERS)
    found = [powers[phase] for phase in ("baseline", "maintenance", "emergence")]
    np.testing.assert_allclose(found, 10 * np.log10(np.square([5, 20, 10]) / 2), atol=0.15)


def test_without_a_recovery_maintenance_runs_to_the_end_and_emergence_is_named_as_left_out():
    results = study_of(SIGNAL, {"start": [100], "class": ["LOC"]})
    assert results.summary.duration_s.tolist() == [600, 70, 380]
    assert results.left_out.set_index("left_out").reason["phase emergence"] == "it has no recovery"


def test_without_markers_there_is_only_the_whole():
    assert column("duration_s", None) == {"all": 600}


def test_a_rule_can_be_changed_or_added():
    rules = {"baseline": "induction-1min..induction", "surgery": "incision + 10 s..recovery"}
    durations = column("duration_s", MARKERS, phases=rules)
    assert durations["baseline"] == 60 and durations["surgery"] == 330


@pytest.mark.parametrize(
    "rule", ["induction", "induction+..end", "10..20", "a..b..c", "start+1h..end", "..end"]
)
def test_a_wrong_rule_is_refused(rule):
    with pytest.raises(InputError, match="FROM..TO"):
        study_of(SIGNAL, phases={"mine": rule})


def test_a_column_of_phases_overrules_the_markers_and_may_repeat_one():
    labels = {
        "start": [0, 100, 400, 100],
        "end": [40, 320, 420, None],
        "phase": ["awake", "deep", "awake", None],
        "class": [None, None, None, "LOC"],
    }
    assert column("duration_s", labels) == {"all": 600, "awake": 60, "deep": 220}


def test_a_phase_with_only_a_time_holds_until_the_next():
    assert column("duration_s", {"start": [20, 100], "phase": ["a", "b"]}) == {"all": 600, "a": 80, "b": 500}


def test_bis_is_the_mean_of_the_phase():
    labels = {"start": [50, 90, 150, 250], "bis": [90, 80, 40, 30]}
    means = column("bis", labels, phases={"late": "start+100..end"})
    assert means["all"] == 60 and means["late"] == 35
