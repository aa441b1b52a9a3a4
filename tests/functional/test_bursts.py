"""Burst suppression, on signals whose spells are known."""

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

from doa_torch import InputError, datasets, nn, read_recording
from doa_torch import functional as F
from tests.support import needs_onnx

SFREQ = 125


def times(duration_s=240, sfreq=SFREQ):
    return torch.arange(round(duration_s * sfreq)) / sfreq


def rhythms(size_uv, time_s, sfreq=SFREQ):
    noise = F.band_filter(torch.randn(len(time_s)), sfreq, 6, 20)
    return size_uv * noise / noise.std()


def wave(size_uv, hz, time_s):
    return size_uv * torch.sin(2 * torch.pi * hz * time_s)


def bursts_and_spells(ratio=0.5, burst_uv=10, floor_uv=1, period_s=10, sfreq=SFREQ):
    time_s = times(sfreq=sfreq)
    is_spell = time_s % period_s >= (1 - ratio) * period_s
    return rhythms(burst_uv, time_s, sfreq) * ~is_spell + floor_uv * torch.randn(len(time_s)), is_spell


def ratio_each_second(eeg, sfreq=SFREQ):
    return F.trailing_mean(F.burst_suppression(eeg, sfreq), round(63 * sfreq))[..., :: round(sfreq)]


@pytest.mark.parametrize("ratio", [0.2, 0.5, 0.8])
@pytest.mark.parametrize(
    ("signal", "added"),
    [
        ({}, (0, 1)),
        ({"burst_uv": 3}, (0, 1)),
        ({"floor_uv": 3}, (0, 1)),
        ({"period_s": 6}, (0, 1)),
        ({"sfreq": 63}, (0, 1)),
        ({"sfreq": 500}, (0, 1)),
        ({}, (20, 1.2)),
        ({}, (40, 50)),
    ],
    ids=["plain", "small bursts", "noisy floor", "brief", "63 Hz", "500 Hz", "slow waves", "steady hum"],
)
def test_the_ratio_is_right(ratio, signal, added):
    sfreq = signal.get("sfreq", SFREQ)
    eeg, _ = bursts_and_spells(ratio, **signal)
    found = ratio_each_second(eeg + wave(*added, times(sfreq=sfreq)), sfreq)
    assert (found[120:] - ratio).abs().mean() < 0.07


def test_with_hindsight_each_spell_is_marked_where_it_lies():
    eeg, is_spell = bursts_and_spells()
    edges = F.burst_suppression(eeg, SFREQ, causal=False).diff().nonzero()[:47]
    torch.testing.assert_close(edges, is_spell.diff().nonzero(), atol=0.5 * SFREQ, rtol=0)


def test_causal_marks_come_a_second_late():
    eeg, _ = bursts_and_spells()
    late = F.burst_suppression(eeg, SFREQ)[121 * SFREQ : 201 * SFREQ]
    in_place = F.burst_suppression(eeg, SFREQ, causal=False)[120 * SFREQ : 200 * SFREQ]
    assert (late != in_place).float().mean() < 0.015


@pytest.mark.parametrize("causal", [True, False])
def test_a_long_silence_counts_without_any_burst(causal):
    assert F.burst_suppression(torch.randn(300 * SFREQ), SFREQ, causal)[20 * SFREQ :].mean() > 0.99


def impedance_check(time_s):
    return torch.where((time_s - 100).abs() < 6, 0.5 * torch.randn(len(time_s)), rhythms(10, time_s))


def flat_spells(time_s):
    flicker = 4.0 * (torch.rand(len(time_s)) < 0.015)
    return torch.where(time_s % 10 < 5, flicker, rhythms(10, time_s))


def loose_electrode(time_s):
    return torch.where(time_s > 100, torch.randn(len(time_s)) + wave(50, 50, time_s), rhythms(10, time_s))


def waking_into_small_eeg(time_s):
    return rhythms(1, time_s) * torch.where(time_s > 100, 1.8, 10)


def small_eeg_with_blinks(time_s):
    return rhythms(1.8, time_s) + 100 * torch.exp(-(((time_s % 4 - 2) / 0.08) ** 2))


def small_eeg_with_muscle(time_s):
    return rhythms(1.8, time_s) + 25 * torch.randn(len(time_s)) * (time_s % 8 < 3)


@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize(
    "signal",
    [
        impedance_check,
        flat_spells,
        loose_electrode,
        waking_into_small_eeg,
        small_eeg_with_blinks,
        small_eeg_with_muscle,
        torch.zeros_like,
    ],
)
def test_what_only_looks_like_suppression_is_not_marked(signal, causal):
    assert F.burst_suppression(signal(times()), SFREQ, causal).mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("sfreq", [125, 128])
def test_a_stream_equals_the_whole_and_keeps_a_bounded_state(sfreq, form):
    """The first chunks cannot know what follows, so this also shows that nothing looks ahead."""
    eeg = torch.stack([bursts_and_spells(ratio, sfreq=sfreq)[0] for ratio in (0.3, 1.0)]).double()
    eeg[0, 20_000:20_100] = torch.nan
    layer = nn.BurstSuppression(sfreq)
    cuts = sorted([0, 1, 1, *torch.randint(eeg.shape[-1], (150,)).tolist()])
    state = None
    marks = []
    for chunk in eeg.tensor_split(cuts, -1):
        chunk_marks, state = layer.stream(chunk, state)
        marks.append(chunk_marks)
        assert sum(part[0].numel() for part in state) < 3000
    torch.testing.assert_close(torch.cat(marks, -1), layer(eeg), equal_nan=True)


def test_a_gap_is_nan_and_leaves_the_other_rows_alone():
    eeg = bursts_and_spells()[0].repeat(2, 1)
    expected = F.burst_suppression(eeg[0], SFREQ)
    eeg[1, 9000:9100] = torch.nan
    marks = F.burst_suppression(eeg, SFREQ)
    assert torch.equal(marks[0], expected)
    assert torch.equal(marks[1].isnan(), eeg[1].isnan())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@needs_onnx
def test_onnx_marks_the_same_spells():
    eeg = bursts_and_spells()[0][None, : 60 * SFREQ]
    layer = nn.BurstSuppression(SFREQ).eval()
    program = torch.onnx.export(layer, (eeg,), dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (found,) = session.run(None, {session.get_inputs()[0].name: eeg.numpy()})
    assert found.mean() > 0.3
    np.testing.assert_array_equal(found, layer(eeg))


def test_too_low_a_rate_is_refused():
    with pytest.raises(InputError, match="at least 60 Hz"):
        nn.BurstSuppression(50)


def test_hindsight_cannot_stream():
    with pytest.raises(InputError, match="cannot stream"):
        nn.BurstSuppression(SFREQ, causal=False).stream(torch.zeros(10))


@pytest.mark.parametrize("name", ["deep", "shallow"])
def test_small_simulated_bursts_with_the_sizes_of_a_real_operation(name, real_data):
    recording = read_recording(real_data / "suppression" / f"{name}.edf")
    spells = pd.read_csv(real_data / "suppression" / f"{name}_spells.txt")
    ratio = (spells.end_s - spells.start_s).sum() / recording.duration_s
    assert ratio_each_second(recording.data[0], recording.sfreq)[90:].mean() == pytest.approx(ratio, abs=0.06)


@pytest.mark.parametrize("name", ["deep", "shallow"])
def test_with_hindsight_their_spells_are_found_whole(name, real_data):
    recording = read_recording(real_data / "suppression" / f"{name}.edf")
    n_spells = len(pd.read_csv(real_data / "suppression" / f"{name}_spells.txt"))
    marks = F.burst_suppression(recording.data[0], recording.sfreq, causal=False)
    assert (marks.diff() > 0).sum().item() == pytest.approx(n_spells, abs=2)


def test_real_impedance_checks_and_waking_eeg_are_not_suppression(real_data):
    operations = [case.recording() for case in datasets.NTUH(real_data / "ntuh")[-3:]]
    volunteers = [read_recording(path) for path in sorted((real_data / "awake").glob("*_1.edf"))[::3]]
    for recording in operations + volunteers:
        assert (ratio_each_second(recording.data[0], recording.sfreq) > 0.1).float().mean() < 0.01
