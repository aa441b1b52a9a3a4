import edfio
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from doa_torch import InputError, Notice, extract_features, read_recording
from doa_torch.io.reading import open_recording
from tests.support import edf_bytes, noise

SINE = 50 * np.sin(2 * np.pi * 8 * np.arange(1280) / 128)
FP1 = (b"EEG Fp1-REF", b"uV", 128, SINE, 200)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.edf"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@pytest.fixture
def mixed_rates(saved):
    return saved(edf_bytes([FP1, (b"ECG", b"uV", 512, noise(5120), 200)]), "A.EDF")


def test_eeg_keeps_its_own_rate(mixed_rates):
    recording = read_recording(mixed_rates)
    assert (recording.sfreq, recording.ch_names, recording.sites) == (128, ["EEG Fp1-REF"], ["Fp1"])
    np.testing.assert_allclose(recording.data[0], SINE, atol=0.01)


def test_pieces_join_to_the_whole(mixed_rates):
    lazy = open_recording(mixed_rates)
    pieces = [lazy.read(at, at + 77) for at in range(0, 1280, 77)]
    assert torch.equal(torch.cat(pieces, -1), read_recording(mixed_rates).data)


def test_a_chosen_channel_has_its_own_rate(mixed_rates):
    assert read_recording(mixed_rates, channels="ECG").sfreq == 512


@pytest.mark.parametrize(
    ("unit", "per_uv"),
    [
        (b"uV", 1),
        ("µV".encode("latin-1"), 1),
        ("µV".encode(), 1),
        ("μV".encode(), 1),
        (b"UV", 1),
        (b"microV", 1),
        (b"mV", 1e-3),
        (b"V", 1e-6),
        (b"nV", 1e3),
    ],
)
def test_a_stated_unit(saved, unit, per_uv):
    path = saved(edf_bytes([(b"Fp1", unit, 128, SINE * per_uv, 200 * per_uv)]))
    np.testing.assert_allclose(read_recording(path).data[0], SINE, atol=0.01)


@pytest.fixture(params=[b"", b"?V", b"\xff\xfe"])
def unknown_unit(request):
    return request.param


def test_an_unknown_unit_is_read_as_microvolts_where_those_fit(saved, unknown_unit):
    with pytest.warns(Notice, match="read as microvolts"):
        recording = read_recording(saved(edf_bytes([(b"Fp1", unknown_unit, 128, SINE, 200)])))
    np.testing.assert_allclose(recording.data[0], SINE, atol=0.01)


def test_an_unknown_unit_is_refused_where_microvolts_do_not_fit(saved, unknown_unit):
    with pytest.raises(InputError, match="--unit"):
        read_recording(saved(edf_bytes([(b"Fp1", unknown_unit, 128, SINE / 1e6, 2e-4)])))


def test_an_unknown_unit_can_be_given(saved, unknown_unit):
    volts = saved(edf_bytes([(b"Fp1", unknown_unit, 128, SINE / 1e6, 2e-4)]))
    np.testing.assert_allclose(read_recording(volts, unit="V").data[0], SINE, atol=0.01)


def test_an_impossible_unit_is_reported(saved):
    with pytest.warns(Notice, match="V cannot be right"):
        read_recording(saved(edf_bytes([(b"Fp1", b"V", 128, SINE, 200)])))


def test_latin_1_text(saved):
    recording = read_recording(
        saved(
            edf_bytes(
                [FP1], events=[(2, "réveil".encode("latin-1"))], patient_name="Müller".encode("latin-1")
            )
        )
    )
    assert recording.annotations == [(2, 0, "réveil")]
    np.testing.assert_allclose(recording.data[0], SINE, atol=0.01)


@pytest.fixture
def with_gap(saved):
    signals = [(b"Fp1", b"uV", 128, SINE[:512], 200)]
    return read_recording(saved(edf_bytes(signals, onsets=[0, 1, 10, 11], events=[(10.5, b"cough")])))


def test_a_gap_stays_a_gap(with_gap):
    assert with_gap.duration_s == 12
    assert with_gap.data[0].isnan().tolist() == [False] * 256 + [True] * 1024 + [False] * 256


def test_an_annotation_after_a_gap_keeps_its_time(with_gap):
    assert with_gap.annotations == [(10.5, 0, "cough")]


def test_no_window_spans_a_gap(with_gap):
    table = extract_features(with_gap, ["pe"], step_s=1, low=None, notch=[])
    assert table.time_s[table.pe.notna()].tolist() == table.time_s[table.quality == "ok"].tolist() == [2, 12]


def test_a_repeated_label_lists_its_candidates(saved):
    path = saved(edf_bytes([(b"F3", b"uV", 128, SINE, 200), (b"F3", b"uV", 128, -SINE, 200)]))
    with pytest.raises(InputError, match="'F3#1' or 'F3#2'"):
        read_recording(path, channels=["F3"])
    np.testing.assert_allclose(read_recording(path, channels=["F3#2"]).data[0], -SINE, atol=0.01)


def test_a_file_cut_short_gives_its_whole_records(saved):
    with pytest.warns(Notice, match="promises 10 records, but it holds 7"):
        assert read_recording(saved(edf_bytes([FP1])[: -5 * 128])).duration_s == 7
    assert read_recording(saved(edf_bytes([FP1], n_records=-1))).duration_s == 10


def test_records_shorter_than_a_second(saved):
    assert read_recording(saved(edf_bytes([FP1], record_s=b"0,5"))).sfreq == 256


def test_bdf_equals_edfio(tmp_path):
    edfio.Bdf([edfio.BdfSignal(SINE - 3000, 128, label="Cz", physical_dimension="uV")]).write(
        tmp_path / "a.bdf"
    )
    np.testing.assert_allclose(read_recording(tmp_path / "a.bdf").data[0], SINE - 3000, atol=0.01)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (edf_bytes([FP1], n_records=99_999_999), "limit is 14"),
        (edf_bytes([FP1])[:252] + b"9999", "limit is 1,024"),
        (edf_bytes([FP1])[:400], "cut short"),
        (edf_bytes([(b"Fp1", b"uV", 128, SINE[:256], 200)], onsets=[0, 9e8]), "limit is 14"),
        (edf_bytes([(b"ECG", b"uV", 128, SINE, 200)]), "looks like EEG"),
    ],
    ids=["records", "channels", "header", "gap", "not_eeg"],
)
def test_refusals(saved, content, cause):
    with pytest.raises(InputError, match=f"a.edf: .*{cause}"):
        read_recording(saved(content))


@given(st.integers(0, 767), st.binary(min_size=1, max_size=8))
def test_a_damaged_header_reads_or_is_refused(tmp_path_factory, at, damage):
    content = edf_bytes([FP1], events=[(1, b"a")])
    path = tmp_path_factory.getbasetemp() / "damaged.edf"
    path.write_bytes(content[:at] + damage + content[at + len(damage) :])
    try:
        assert not read_recording(path).data.isinf().any()
    except InputError as error:
        assert str(error).startswith(str(path))
