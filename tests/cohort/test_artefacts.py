"""What is left out because it stands out from its own recording, and what must stay."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

from doa_torch import InputError, datasets, measure_cohort, read_recording
from doa_torch import functional as F
from tests.cohort.signals import SFREQ, coloured, sine, study_of, times, whole
from tests.support import edf_bytes

pytestmark = pytest.mark.filterwarnings("ignore::doa_torch.Notice")


def qualities(signal, **options):
    """Of the windows that are left out, by their ends, after the first."""
    table = study_of(signal, over_time=True, **options).over_time.iloc[1:]
    return table[table.quality != "ok"].set_index("time_s").quality.to_dict()


def spiked(signal):
    signal[62 * SFREQ] += 120


def checked(signal):
    signal[61 * SFREQ : 63 * SFREQ] *= 0.06


def cauterised(signal):
    signal[61 * SFREQ : 63 * SFREQ] += sine(14, 37, 2)


def blinked(signal):
    signal += 300 * np.exp(-(((times(120) - 62) / 0.12) ** 2))


@pytest.mark.parametrize(
    ("spoil", "word"), [(spiked, "sharp"), (checked, "quiet"), (cauterised, "sharp"), (blinked, "large")]
)
def test_an_artefact_costs_its_own_window(spoil, word):
    signal = coloured(peak_hz=10, slope=-2.2)
    signal = scipy.signal.sosfiltfilt(
        scipy.signal.butter(2, 1.5, "high", fs=SFREQ, output="sos"), signal
    ).copy()
    spoil(signal)
    assert qualities(signal) == {64: word}
    assert qualities(signal, artefacts=False) == {}


def test_a_wider_limit_keeps_a_spike():
    signal = coloured()
    spiked(signal)
    assert qualities(signal, artefact_limits={"sharp": 100}) == {}


@pytest.mark.parametrize("limits", [{"sharp": 0.5}, {"shrap": 4}, {"large": "5"}, 3])
def test_a_wrong_limit_is_refused(limits):
    with pytest.raises(InputError, match="limit"):
        study_of(coloured(), artefact_limits=limits)


@pytest.mark.parametrize("gain", [8, 1 / 8])
def test_a_change_of_state_is_no_artefact(gain):
    signal = coloured(duration_s=400) * np.interp(times(400), [199, 201], [1, gain]) / max(1, gain) * 4
    assert qualities(signal) == {}


def test_bursts_and_the_suppression_between_them_stay():
    floor = 0.03 * coloured(-1, duration_s=300, seed=1)
    signal = floor + (times(300) % 15 < 3) * (coloured(peak_hz=10, duration_s=300) + sine(30, 10, 300))
    row = whole(signal)
    assert row.clean_s > 290
    assert row.suppressed_share == pytest.approx(0.8, abs=0.06)


def test_the_median_is_that_of_the_windows():
    signal = coloured(peak_hz=10) * np.interp(times(120), [0, 120], [0.5, 3])
    windows = study_of(signal, over_time=True, smoothing_s=4).over_time
    measures = ["alpha_db", "alpha_relative", "sef95", "pe"]
    np.testing.assert_allclose(
        whole(signal, average="median")[measures].astype(float), windows[measures].median(), rtol=1e-4
    )


def filtered_edf(path, signal, prefiltering):
    content = bytearray(edf_bytes([(b"Fp1", b"uV", SFREQ, signal, 200)]))
    content[256 + 136 : 256 + 136 + len(prefiltering)] = prefiltering
    path.write_bytes(content)
    return measure_cohort(datasets.Folder(path.parent))


@pytest.mark.parametrize(
    ("coefficients", "stated"),
    [
        (scipy.signal.butter(2, 30, fs=SFREQ), b"HP:0.1Hz LP:30Hz"),
        (scipy.signal.butter(8, 30, fs=SFREQ), b"LP: 30 Hz"),
        (scipy.signal.butter(2, (23, 27), "stop", fs=SFREQ), b"HP:DC N:25Hz"),
    ],
)
def test_the_slope_is_fitted_inside_the_pass_band(tmp_path, coefficients, stated):
    results = filtered_edf(tmp_path / "a.edf", scipy.signal.lfilter(*coefficients, coloured(-2)), stated)
    assert results.summary.aperiodic_slope[0] == pytest.approx(-2, abs=0.15)
    assert any("its file states" in notice for notice in results.notices)


def test_a_slope_without_a_pass_band_is_empty_with_the_reason(tmp_path):
    results = filtered_edf(tmp_path / "a.edf", coloured(-2), b"LP:5Hz")
    assert np.isnan(results.summary.aperiodic_slope[0])
    assert results.left_out.reason.str.contains("low-pass at 5 Hz").any()


def maintenance(real_data, name):
    return read_recording(real_data / "elsewhere" / f"{name}.tsv").data[0, : 600 * 128].numpy()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sevo1", "sevo3", "sevo5", "sevo7", "sevo9"])
def test_real_maintenance_is_kept_and_added_artefacts_do_not_move_it(real_data, name):
    signal = maintenance(real_data, name)
    before = whole(signal, sfreq=128)
    assert before.clean_s >= 540
    for n_samples, height in ((1, 1500), (2, 300), (32, 500)):
        spoilt = signal.copy()
        for start in np.random.default_rng(n_samples).integers(1000, 76_000, 5):
            spoilt[start : start + n_samples] += height
        moved = whole(spoilt, sfreq=128)[["beta_db", "gamma_db", "sef95"]]
        assert (moved - before[moved.index]).abs().max() <= 0.5


@pytest.mark.parametrize("name", ["small", "slow", "beta"])
def test_anaesthesia_without_alpha_is_kept(real_data, name):
    recording = read_recording(real_data / "without-alpha" / f"{name}.edf")
    assert whole(recording, sfreq=None).clean_s >= 0.9 * recording.duration_s


@pytest.mark.slow
def test_cautery_does_not_lift_the_spectral_edge_of_a_real_operation(real_data):
    summary = measure_cohort(datasets.NTUH(real_data / "ntuh")["case16"]).summary.set_index("phase")
    assert summary.sef95["maintenance"] == pytest.approx(20.5, abs=1)


@pytest.mark.slow
def test_emergence_and_waking_eeg_hold_no_suppression(real_data):
    for case in datasets.Manifest(real_data / "elsewhere" / "manifest.csv"):
        recording = case.recording()
        assert F.burst_suppression(recording.data[0], recording.sfreq, causal=False).nansum() == 0, case.name


@pytest.mark.parametrize("name", ["deep", "shallow"])
def test_the_time_in_simulated_suppression_is_right(real_data, name):
    truth = pd.read_csv(real_data / "suppression" / f"{name}_spells.txt")
    row = whole(read_recording(real_data / "suppression" / f"{name}.edf"), sfreq=None)
    assert row.suppressed_s == pytest.approx((truth.end_s - truth.start_s).sum(), rel=0.1)
