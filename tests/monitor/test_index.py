"""The shipped index. Tests on the NTUH cases check its behaviour, not its accuracy: it was trained on them."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from doa_torch import Monitor, load_model, read_recording
from doa_torch.index import faults
from doa_torch.index.config import SHIPPED
from doa_torch.targets.alarm import TechnicalAlarm
from tests.support import noise, patient

MAINTENANCE = patient(duration_s=1800)[0].data[0, 125 * 700 : 125 * 880].double().numpy()


@pytest.fixture(scope="module")
def model():
    return load_model()


@pytest.fixture(scope="module")
def cases(real_data):
    """A minute awake, and four under anaesthesia, of a few patients."""
    eegs = [
        read_recording(path, 125).data[0].double().numpy()
        for path in sorted((real_data / "ntuh").glob("*.mat"))[2:8]
    ]
    return [(eeg[: 125 * 60], eeg[len(eeg) // 2 :][: 125 * 240]) for eeg in eegs]


def test_a_row_each_second_and_a_reading_within_twenty(model):
    rows = model.predict(MAINTENANCE[: 125 * 20 + 60], 125)
    assert list(rows) == [
        "time_s",
        "index",
        "p_conscious",
        "quality",
        "alarm",
        "sr",
        "sef95",
        "emg",
        "technical_alarm",
        "armed",
        "uncertain",
    ]
    assert rows.time_s.tolist() == list(range(1, 21)) and rows["index"][15:].notna().all()
    assert rows.quality[:15].eq("settling").all()
    assert SHIPPED.stat().st_size < 2e6 and not model.simulated


@settings(max_examples=8)
@given(st.lists(st.integers(0, 12_000), max_size=30), st.sampled_from([125, 128, 199.7]))
def test_streaming_equals_predict(model, cuts, sfreq):
    eeg, monitor = MAINTENANCE[:12_000].copy(), Monitor(sfreq, model=model)
    eeg[3000:3100], eeg[5000:5400], eeg[8000:8900] = np.nan, 0, np.nan
    readings = [
        row for chunk in np.split(eeg, sorted(cuts)) for row in monitor.push(chunk)
    ] + monitor.finish()
    whole = model.predict(eeg, sfreq)
    streamed = pd.DataFrame({name: [getattr(row, name) for row in readings] for name in whole})
    pd.testing.assert_frame_equal(streamed, whole, atol=1e-4)


def test_later_eeg_changes_no_earlier_row(model):
    changed = np.r_[MAINTENANCE[: 125 * 60], 5 * noise(125 * 30)]
    pd.testing.assert_frame_equal(model.predict(changed, 125)[:60], model.predict(MAINTENANCE, 125)[:60])


@pytest.mark.parametrize(
    ("word", "fault"),
    [("flat", 0), ("missing", np.nan), ("noisy", 5 * noise(125 * 40))],
    ids=["flat", "missing", "noisy"],
)
def test_an_artefact_is_bridged_and_then_stale(model, word, fault):
    eeg = MAINTENANCE.copy()
    eeg[125 * 60 : 125 * 100] = fault
    rows = model.predict(eeg, 125).set_index("time_s")
    assert set(rows.quality[62.0:100.0]) == {word} and not rows.alarm.any()
    assert (rows["index"][61.0:74.0] - rows["index"][60.0]).abs().max(skipna=False) < 10
    assert rows["index"][75.0:100.0].isna().all() and rows["index"][117.0:].notna().all()


def test_a_short_gap_does_not_restart_it(model):
    eeg = MAINTENANCE.copy()
    eeg[7560:7800] = np.nan
    assert (model.predict(eeg, 125)["index"] - model.predict(MAINTENANCE, 125)["index"])[15:].abs().max(
        skipna=False
    ) < 4


@pytest.mark.parametrize(
    "eeg",
    [MAINTENANCE * 1e3, MAINTENANCE / 1e3, 40 * np.sin(np.arange(9000) / 2)],
    ids=["huge", "tiny", "sine"],
)
def test_what_is_not_eeg_gets_no_reading(model, eeg):
    rows = model.predict(eeg, 125)
    assert rows["index"].isna().all() and "ok" not in set(rows.quality)


def test_more_suppression_reads_lower(model, cases):
    deep = cases[0][1]
    phase = np.arange(len(deep)) / 125 % 8 / 8
    rows = [
        model.predict(np.where(phase >= share, 2 * deep, noise(len(phase)) / 15), 125)
        for share in (0, 0.4, 0.8)
    ]
    none, some, most = (own["index"][70:].median() for own in rows)
    assert none > some > most and most < 15


@pytest.mark.parametrize(("share", "period_s", "noise_uv"), [(0.4, 8, 1), (0.8, 20, 2), (1, 10, 1)])
def test_burst_suppression_never_reads_as_awake(model, cases, share, period_s, noise_uv):
    time_s = np.arange(125 * 240) / 125
    bursts = (time_s % period_s >= share * period_s) | (time_s < 60)
    for _, deep in cases:
        rows = model.predict(np.where(bursts, 2 * deep, noise_uv / 15 * noise(len(deep))), 125)
        assert not (rows["index"][20:] >= 70).any() and not rows.alarm.any()
        late = rows[130:]  # a silence without bursts may be taken for a dead lead, and then it says so
        assert late["index"].median() < 40 or (share == 1 and late.technical_alarm.all())


def test_loss_of_consciousness_on_another_recorder(model, real_data):
    index = model.predict(next((real_data / "propofol-loc").glob("*.mat"))).set_index("time_s")["index"]
    assert index[:60.0].median() >= 70 and index[340.0:].median() <= 60


def test_a_volunteer_whose_file_is_low_passed_reads_awake(model, real_data):
    assert not (model.predict(real_data / "formats" / "Subject00_1.edf")["index"] < 70).any()


STEEP_AT_HALF_GAIN = faults.band_pass(0.5, 40, 8, factor=0.5)
SMALL_EEG = 3  # its patient has 8 µV RMS under anaesthesia, and the others twice that
OTHERS = set(range(6)) - {SMALL_EEG}
known_failure = pytest.mark.xfail(
    strict=True, reason="The shipped index misses this, as its model card says."
)


@pytest.mark.parametrize("recorder", [faults.LOW_PASS, STEEP_AT_HALF_GAIN], ids=["gentle", "steep"])
@pytest.mark.parametrize(
    "numbers", [OTHERS, pytest.param([SMALL_EEG], marks=known_failure)], ids=["usual", "small"]
)
def test_a_low_pass_tells_nothing_of_the_state(model, cases, recorder, numbers):
    """The volunteers' files are low-passed, so a model could cheat by knowing their recorder."""
    for number in numbers:
        high, low = (model.predict(recorder(eeg, 125).copy(), 125)["index"][15:] for eeg in cases[number])
        assert high.median() > 65 and low.median() < 60 and low.notna().mean() > 0.9


@pytest.mark.parametrize("recorder", [faults.LOW_PASS, STEEP_AT_HALF_GAIN], ids=["gentle", "steep"])
def test_small_eeg_that_a_low_pass_lifts_is_mostly_uncertain(model, cases, recorder):
    rows = model.predict(recorder(cases[SMALL_EEG][1], 125).copy(), 125)
    assert rows.uncertain[rows["index"] > 60].mean() > 0.7


@pytest.mark.parametrize("loose", faults.LOOSE)
def test_a_loose_electrode_gives_no_index_and_raises_the_technical_alarm(model, cases, loose):
    rows = model.predict(np.r_[cases[0][1], loose(np.zeros(125 * 90), 125)], 125)[240:]
    assert rows["index"][25:].isna().all() and rows.technical_alarm[45:].all() and not (rows.sr > 0.05).any()


def test_waking_under_a_fault_raises_an_alarm(model, cases):
    awake, deep = cases[0]
    for fault in (faults.line(6, 20), faults.line(15, 20), faults.ecg(60, 66), faults.gain(0.4)):
        rows = model.predict(fault(np.r_[deep, awake], 125), 125)
        assert not rows.alarm[:240].any() and (rows.alarm + rows.technical_alarm)[240:].any()


def test_the_technical_alarm_by_hand():
    trusted, emg = np.arange(80) >= 35, np.where(np.arange(80) >= 50, 16.0, 15.9)
    alarm = TechnicalAlarm(1)
    found = np.concatenate(
        [alarm.push(trusted[at], emg[at], at < 70) for at in np.split(np.arange(80), [20, 55])]
    )
    assert np.flatnonzero(found).tolist() == [*range(29, 35), *range(59, 70)]


@pytest.mark.parametrize(
    "numbers", [OTHERS, pytest.param([SMALL_EEG], marks=known_failure)], ids=["usual", "small"]
)
def test_large_eeg_gets_a_reading(model, cases, numbers):
    slow = scipy.signal.sosfilt(
        scipy.signal.butter(2, [0.4, 1.5], "bandpass", fs=125, output="sos"), noise(125 * 240)
    )
    for awake, deep in (cases[number] for number in numbers):
        high, low = (
            model.predict(2 * eeg + 150 * slow[: len(eeg)] / slow.std(), 125)["index"][15:]
            for eeg in (awake, deep)
        )
        assert (
            min(high.notna().mean(), low.notna().mean()) > 0.85 and high.median() > 60 and low.median() < 55
        )


def test_spliced_awake_eeg_raises_the_alarm(model, cases):
    alarms = [model.predict(np.r_[deep, awake], 125).alarm[240:] for awake, deep in cases]
    assert np.median([(alarm == 0).sum() for alarm in alarms]) <= 15


@pytest.fixture(scope="module")
def elsewhere(real_data):
    return real_data / "elsewhere"


@pytest.mark.slow
def test_maintenance_on_a_bis_monitor_reads_low_and_its_wakings_are_caught(model, elsewhere):
    tables = [model.predict(path) for path in sorted(elsewhere.glob("sevo*.tsv"))]
    maintenance = pd.concat(table[:600] for table in tables)
    assert (maintenance["index"] > 60).mean() <= 0.03 and (maintenance["index"] > 70).mean() <= 0.005
    assert maintenance.uncertain.mean() <= 0.1
    assert ((maintenance["index"] > 60) & (maintenance.uncertain == 0)).mean() <= 0.005
    assert all(table.alarm[-30:].any() for table in tables)


@pytest.fixture(scope="module")
def resting(model, elsewhere):
    return pd.concat(model.predict(path) for path in elsewhere.glob("rest*.edf"))


def test_awake_people_on_another_recorder_are_seldom_wrong_and_sure(resting):
    assert resting["index"][resting.time_s > 30].notna().mean() >= 0.9
    assert resting.uncertain.mean() <= 0.1
    assert ((resting["index"] < 60) & (resting.uncertain == 0)).mean() <= 0.005


@known_failure
def test_awake_people_on_another_recorder_hardly_ever_read_under_60(resting):
    assert (resting["index"] < 60).mean() <= 0.01


@pytest.mark.parametrize("name", ["small", "slow"])
def test_simulated_anaesthesia_without_alpha_reads_low(model, real_data, name):
    rows = model.predict(real_data / "without-alpha" / f"{name}.edf").dropna(subset="index")
    is_wrong = rows["index"] > 60
    assert len(rows) > 280 and is_wrong.mean() <= 0.15
    assert (is_wrong & (rows.uncertain == 0)).mean() <= 0.02


@pytest.mark.parametrize("name", ["small", pytest.param("slow", marks=known_failure)])
def test_simulated_anaesthesia_without_alpha_is_mostly_sure(model, real_data, name):
    assert model.predict(real_data / "without-alpha" / f"{name}.edf").uncertain.mean() <= 0.4


def test_a_steep_low_pass_at_45_hz_hardly_moves_the_index(model, cases):
    """NTUH has a mirror image of alpha above that, which a model could learn for a sign of depth."""
    for _, deep in cases:
        filtered = faults.band_pass(0, 45, 8)(deep, 125).copy()
        shift = model.predict(filtered, 125)["index"] - model.predict(deep, 125)["index"]
        assert abs(shift.mean()) < 3


@pytest.mark.parametrize("square_wave", faults.SQUARE_WAVES)
def test_a_large_sudden_artefact_is_rejected(model, cases, square_wave):
    for _, deep in cases[:3]:
        rows = model.predict(square_wave(deep, 125), 125)
        shift = rows["index"] - model.predict(deep, 125)["index"]
        assert rows.quality[121] == "amplitude" and not rows.alarm.any()
        assert shift[118:150].abs().max(skipna=False) < 5


def test_eeg_that_is_always_steep_is_no_sudden_artefact(model, cases):
    assert "amplitude" not in set(model.predict(12 * cases[0][1], 125).quality[:100])


@pytest.mark.parametrize(("name", "ratio"), [("deep", 0.68), ("shallow", 0.37)])
def test_small_burst_suppression_reads_deep(model, real_data, name, ratio):
    rows = model.predict(real_data / "suppression" / f"{name}.edf")
    assert rows.sr[63:].mean() == pytest.approx(ratio, abs=0.1)
    assert rows["index"].notna().mean() >= 0.8 and not rows.alarm.any()
    assert not (rows["index"][60:] > 60).any()


@pytest.mark.parametrize("name", ["deep", pytest.param("shallow", marks=known_failure)])
def test_small_burst_suppression_is_hardly_ever_over_60(model, real_data, name):
    assert (model.predict(real_data / "suppression" / f"{name}.edf")["index"] > 60).mean() <= 0.02


@pytest.fixture(scope="module", params=["deep", "shallow"])
def after_anaesthesia(model, real_data, cases, request):
    """The readings of small burst suppression."""
    after = read_recording(real_data / "suppression" / f"{request.param}.edf")
    before = faults.resampled(cases[0][1], 125, after.sfreq)
    return model.predict(np.r_[before, after.data[0].numpy()], after.sfreq)[240:]


def test_small_burst_suppression_after_anaesthesia_reads_deep_within_a_minute(after_anaesthesia):
    """Until its first suppression is marked, small EEG after large EEG cannot be told from waking."""
    rows = after_anaesthesia
    assert rows.armed.all()
    assert not rows.alarm[60:].any() and not (rows["index"][60:] > 60).any()
    assert ((rows["index"] > 60) & (rows.uncertain == 0)).mean() <= 0.01


@known_failure
def test_small_burst_suppression_after_anaesthesia_is_hardly_ever_over_60(after_anaesthesia):
    assert (after_anaesthesia["index"] > 60).mean() <= 0.02


def test_a_fault_does_not_move_the_probability_of_consciousness(model, cases):
    eeg = cases[0][1].copy()
    eeg[125 * 100 + 60 : 125 * 112] = np.nan
    rows = model.predict(eeg, 125)
    assert rows.p_conscious[101:112].tolist() == [rows.p_conscious[99]] * 11


def test_nothing_is_bridged_from_a_loose_electrode(model, cases):
    off = faults.loose(10)(np.zeros(125 * 60), 125)
    first = model.predict(np.r_[cases[0][1], off], 125).quality.eq("not_eeg")[240:].idxmax()
    off[125 * (first - 238) :] = np.nan
    rows = model.predict(np.r_[cases[0][1], off], 125)[first:]
    assert set(rows.quality) == {"not_eeg", "missing"}
    assert rows["index"].isna().all()


def test_consciousness_before_a_long_gap_does_not_lift_the_index_after_it(model, cases):
    awake, deep = cases[0]
    rows = model.predict(np.r_[awake, np.full(125 * 300, np.nan), deep], 125)[360:]
    assert rows["index"].max() < 60


def test_the_lift_makes_no_jump_and_is_marked_for_the_report(model, cases):
    awake, deep = cases[0]
    rows = model.predict(np.r_[deep, awake], 125)
    assert rows["index"][230:].diff().abs().max() < 20
    assert any(240 <= start_s < 255 for start_s, _ in rows.attrs["by_rule"])


def test_an_impedance_check_is_no_suppression(model, cases):
    eeg = cases[0][1].copy()
    eeg[125 * 100 : 125 * 112] = noise(125 * 12) / 30
    assert model.predict(eeg, 125).sr.max() < 0.1


@pytest.mark.parametrize("head", ["main", "alarm", "awake"])
def test_a_deciding_head_trains_at_other_gains(model, head):
    """Its rows change as they would at another gain: all log powers alike, and nothing else."""
    names = pd.Series(model.feature_names)
    is_level = (names.str.contains("band_powers") & ~names.str.contains("spread")).to_numpy()
    shifts = model.heads[head].varied(torch.zeros(100, len(names)), np.arange(100)).numpy()
    assert not shifts[:, ~is_level].any()
    assert not np.ptp(shifts[:, is_level], axis=1).any()
    assert (10 ** (shifts.min() / 2), 10 ** (shifts.max() / 2)) == pytest.approx((0.4, 2.5), rel=0.05)
