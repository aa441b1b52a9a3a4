"""The summary and the spectra of one recording."""

import antropy
import numpy as np
import pytest
from mne.time_frequency import psd_array_multitaper
from scipy.signal import welch

from doa_torch import (
    InputError,
    Notice,
    Recording,
    datasets,
    extract_features,
    load_model,
    measure_cohort,
    read_recording,
)
from doa_torch.cohort.spectral import aperiodic_line
from tests.cohort.signals import SFREQ, coloured, sine, study_of, times, whole
from tests.support import patient


def by_specparam(signal):
    from specparam import SpectralModel

    model = SpectralModel(peak_width_limits=(1, 8), max_n_peaks=4, min_peak_height=0.3, verbose=False)
    model.fit(*welch(signal, SFREQ, nperseg=2 * SFREQ), [2, 40])
    peaks = np.atleast_2d(model.get_params("peak"))
    return -model.get_params("aperiodic")[1], peaks[peaks[:, 1].argmax(), 0]


def test_the_spectrum_equals_mne_on_the_windows_that_features_calls_ok():
    signal = coloured(peak_hz=10) + sine(5, 50)
    signal[5000:5400] = 0
    signal[9000] = np.nan
    is_ok = extract_features(signal, ["pe"], sfreq=SFREQ, length_s=4).quality == "ok"
    power, hz = psd_array_multitaper(
        signal.reshape(-1, 500)[is_ok], SFREQ, bandwidth=1, normalization="full", verbose="error"
    )
    results = study_of(signal)
    assert results.summary.clean_s[0] == 4 * is_ok.sum() < 112
    np.testing.assert_allclose(results.spectra.hz, hz)
    np.testing.assert_allclose(results.spectra.db, 10 * np.log10(power.mean(0)), atol=0.01)


@pytest.mark.parametrize("sfreq", [125, 178.15, 500])
def test_each_band_has_the_power_of_its_sine(sfreq):
    waves = {"slow": (40, 0.55), "delta": (30, 2.5), "alpha": (10, 10.3), "spindle": (6, 14)}
    signal = 300 + sum(sine(*wave, sfreq=sfreq) for wave in waves.values())
    row = whole(signal, sfreq=sfreq, bands={"spindle": (12, 16)})
    for band, (amplitude, _) in waves.items():
        tolerance_db = 0.7 if band in ("slow", "delta") else 0.15  # the tapers are wider than the slow band
        assert row[f"{band}_db"] == pytest.approx(10 * np.log10(amplitude**2 / 2), abs=tolerance_db)


def test_the_edge_of_white_noise():
    assert whole(coloured(0) / 4).sef95 == pytest.approx(0.5 + 0.95 * 46.5, abs=0.2)


@pytest.mark.parametrize(("slope", "peak_hz"), [(-1, 11.5), (-2, 8.4), (-3.5, 10)])
def test_the_slope_and_the_peak_are_the_true_ones_and_specparams(slope, peak_hz):
    signal = coloured(slope, peak_hz, duration_s=300)
    row = whole(signal)
    for expected_slope, expected_hz in ((slope, peak_hz), by_specparam(signal)):
        assert row.aperiodic_slope == pytest.approx(expected_slope, abs=0.08)
        assert row.alpha_peak_hz == pytest.approx(expected_hz, abs=0.25)  # one bin


def test_so_they_are_specparams_under_real_anaesthesia(real_data):
    signal = (
        read_recording(real_data / "ntuh" / "case8.mat", sfreq=SFREQ)
        .data[0, 700 * SFREQ : 1100 * SFREQ]
        .numpy()
    )
    slope, peak_hz = by_specparam(signal)
    row = whole(signal)
    assert row.aperiodic_slope == pytest.approx(slope, abs=0.15)
    assert row.alpha_peak_hz == pytest.approx(peak_hz, abs=0.3)


@pytest.mark.parametrize(("peak_hz", "duration_s"), [(None, 120), (None, 12), (20, 120), (5, 120)])
def test_there_is_no_alpha_peak_where_there_is_none(peak_hz, duration_s):
    assert np.isnan(whole(coloured(-1.5, peak_hz, duration_s)).alpha_peak_hz)


def test_features_are_means_over_the_clean_windows():
    signal = coloured()
    table = extract_features(signal, {"pe": "pe", "katz": antropy.katz_fd}, sfreq=SFREQ, length_s=4, order=4)
    row = whole(signal, features={"katz": antropy.katz_fd}, order=4)
    expected = table.query("quality == 'ok'")[["pe", "katz"]].mean()
    np.testing.assert_allclose(row[["pe", "katz"]].astype(float), expected, rtol=1e-5)


def test_the_index_and_its_ranges_are_those_of_predict():
    recording = patient()[0]
    readings = load_model().predict(recording)
    index = readings["index"].round(2)
    row = whole(recording)
    assert row.uncertain_s == readings.uncertain.sum() > 0
    assert row.uncertain_share == pytest.approx(readings.uncertain.mean())
    assert row["index"] == pytest.approx(index.mean(), abs=0.01)
    assert row.index_s == index.count()
    assert row.below_40_s == (index < 40).sum() > 0
    assert row.within_40_60_s == index.between(40, 60).sum() > 0
    assert row.above_60_s == (index > 60).sum() > 0


def test_the_uncertain_time_of_the_windows_adds_up_to_the_recordings():
    results = study_of(patient()[0].data[0].numpy(), sfreq=125, over_time=True)
    assert results.over_time.uncertain_s.sum() == pytest.approx(results.summary.uncertain_s.iloc[0])
    assert results.over_time.uncertain_s[:2].isna().all()
    assert 0 < (results.over_time.uncertain_s > 0).mean() < 1


def test_spells_have_their_times_and_count_toward_their_phase():
    time_s = times(120)
    is_spell = (time_s > 60) & (time_s % 20 >= 10) & (time_s % 20 < 17)
    signal = np.where(is_spell, coloured(0) / 20, coloured(-1))
    results = study_of(signal, phases={"early": "start..start+80"})
    spells = results.suppression[["start_s", "end_s"]]
    np.testing.assert_allclose(spells, [[70, 77], [90, 97], [110, 117]], atol=0.5)
    np.testing.assert_allclose(results.summary.suppressed_s, [21, 7], rtol=0.1)


def test_a_flat_recording_has_a_row_of_empty_values():
    results = study_of(np.zeros(60 * SFREQ))
    row = results.summary.iloc[0]
    assert row.duration_s == 60 and row.clean_s == 0
    assert row.loc["slow_db":"bis"].drop("index_s").isna().all()
    assert results.spectra.empty and "measures of all" in results.left_out.left_out.tolist()


def test_a_band_beyond_the_recordings_rate_is_empty():
    row = whole(coloured(-2, 10, sfreq=63), sfreq=63)
    assert np.isnan(row.gamma_db)
    assert row.aperiodic_slope == pytest.approx(-2, abs=0.15)


def test_the_most_frontal_good_channel_is_measured():
    signals = np.stack([sine(50, 10), np.zeros(120 * SFREQ), sine(10, 10)]) + [[1], [0], [0.1]] * coloured()
    row = whole(Recording(signals, SFREQ, ["O1", "Fp1", "F3"]))
    assert row.channel == "F3" and row.alpha_db == pytest.approx(17, abs=0.2)


def test_recordings_of_different_rates_have_their_pe_at_the_lowest():
    fast = Recording(coloured(sfreq=250), 250)
    with pytest.warns(Notice, match="measured at 125 Hz"):
        summary = measure_cohort(datasets.InMemory([fast, Recording(coloured(), 125)])).summary
    assert summary.sfreq.tolist() == [250, 125]
    assert summary.pe[0] == whole(fast, resample=125).pe


def test_a_feature_cannot_take_a_column_of_the_summary():
    with pytest.raises(InputError, match="already has a column sef95"):
        whole(coloured(), features={"sef95": "spectral_edge"})


def test_a_dip_does_not_turn_the_slope_round():
    hz = np.arange(0, 62.5, 0.5)
    power = np.maximum(hz, 0.5) ** -2
    power[(hz >= 8) & (hz <= 13)] *= np.geomspace(0.01, 0.3, 11)
    power[hz > 25] *= 3
    assert aperiodic_line(power, hz, (2, 40))[1] < 0
