"""Each class in `hooks` does what its docstring says, in a design of a user's own."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pytest
import torch

from doa_torch import (
    Classification,
    EEGDataModule,
    InputError,
    Model,
    Monitor,
    Regression,
    cross_validate,
    hooks,
    load_model,
    nn,
    protocols,
)
from tests.support import fitted, patient, simulated, whole

pytestmark = pytest.mark.filterwarnings("ignore")
ONE_FOLD = protocols.CrossSubject(holdout=0.3)
EEG = patient(7)[0].data[0, : 125 * 200]


@dataclass(frozen=True)
class Minutes(hooks.Target):
    def output(self):
        return hooks.Value(self.name)

    def values(self, labels, start_s, end_s):
        return end_s / 60


def data_for(target, **options):
    return EEGDataModule(
        simulated(), target, **{"features": ["pe", "band_powers"], "val": 0, "test": 0} | options
    )


def model_of(target, task=None, steps=5, **options):
    task = task or Regression(partial(nn.MLP, hidden=[4]), n_members=2, lr=0.05)
    return cross_validate(task, data_for(target, **options), ONE_FOLD, {"max_steps": steps}, refit=True).model


def test_a_target_labels_the_windows_and_nan_leaves_one_out():
    class FirstMinutes(Minutes):
        def values(self, labels, start_s, end_s):
            return np.where(end_s <= 120, end_s / 60, np.nan)

    rows = whole(data_for(FirstMinutes("minutes")).train_dataloader())
    torch.testing.assert_close(rows["y"], (rows["time_s"] / 60).float())
    assert rows["time_s"].max() == 120


def test_a_targets_objection_leaves_a_subject_out():
    class Choosy(Minutes):
        def objection(self, labels, values):
            return "it is too quick" if labels[0].markers == patient(2)[1].markers else None

    assert data_for(Choosy("minutes")).train_subjects == ["sim01", "sim03"]


def test_classes_that_are_words_come_back_as_words():
    class Halves(hooks.Target):
        def output(self):
            return hooks.Classes(self.name, ("early", "late"))

        def values(self, labels, start_s, end_s):
            return (end_s > 100).astype(float)

    assert set(model_of(Halves("half"), Classification(nn.MLP)).predict(EEG, 125).half.dropna()) <= {
        "early",
        "late",
    }


@pytest.mark.slow
@pytest.mark.parametrize("n_members", [1, 3])
def test_an_outputs_loss_is_the_one_that_is_minimised(n_members):
    class Above(hooks.Value):
        def losses(self, outputs, target, is_svm):
            return (outputs[:, 0] - 3).square()

    class Biased(Minutes):
        def output(self):
            return Above(self.name)

    model = model_of(Biased("minutes"), Regression(nn.MLP, n_members=n_members, lr=0.1), steps=150)
    expected = model.output.centre + 3 * model.output.scale
    assert model.predict(EEG, 125).minutes.mean() == pytest.approx(expected, rel=0.02)


@dataclass(frozen=True)
class Amplify(hooks.Stage):
    gain: float = 10.0

    def start(self, sfreq):
        return lambda windows: windows._replace(signal=self.gain * windows.signal, spectrum=None)


@dataclass(frozen=True)
class RejectEarly(hooks.Stage):
    changes_signal: ClassVar[bool] = False

    def start(self, sfreq):
        def step(windows):
            assert isinstance(windows, hooks.Windows)
            is_early = torch.from_numpy(windows.time_s <= 60)
            return windows._replace(quality=windows.quality.masked_fill(is_early, hooks.Quality.amplitude))

        return step


@dataclass(frozen=True)
class Staged(Minutes):
    def stages(self, band_filter, sfreq):
        return [Amplify(), RejectEarly()]


def test_a_stage_changes_the_signal_before_the_features():
    plain, staged = (
        whole(data_for(cls("minutes"), features=None, test=1).test_dataloader()) for cls in (Minutes, Staged)
    )
    torch.testing.assert_close(staged["x"], 10 * plain["x"][plain["time_s"] > 60])


@pytest.mark.slow
def test_a_stage_rejects_windows_in_predict_too():
    table = model_of(Staged("minutes")).predict(EEG, 125)
    assert table.query("time_s <= 60").minutes.isna().all()
    assert table.query("time_s > 60").minutes.notna().mean() > 0.9


@pytest.mark.slow
def test_a_design_is_saved_and_opens_only_with_trust(tmp_path):
    model = model_of(Staged("minutes"))
    model.save(tmp_path / "m.safetensors")
    with pytest.raises(InputError, match="trust"):
        load_model(tmp_path / "m.safetensors")
    again = load_model(tmp_path / "m.safetensors", trust=[Staged, Amplify, RejectEarly])
    assert again.predict(EEG, 125).equals(model.predict(EEG, 125))


@dataclass(frozen=True)
class Louder(hooks.Copies):
    def varied(self, recording, labels, membership, frontal, number):
        return hooks.Signal((2 * piece for piece in recording.pieces()), recording.sfreq, membership)


@dataclass(frozen=True)
class Augmented(Minutes):
    @property
    def copies(self):
        return Louder()


def test_copies_are_trained_on_and_never_tested_on():
    plain, varied = (
        data_for(Augmented("minutes"), features=None, augment_hours=hours, test=["sim01"])
        for hours in (0, 0.5)
    )
    torch.testing.assert_close(*(whole(data.test_dataloader())["x"] for data in (plain, varied)))
    sizes = [whole(data.train_dataloader())["x"].abs().mean() for data in (plain, varied)]
    assert sizes[1] / sizes[0] == pytest.approx(1.5, abs=0.1)


@dataclass(frozen=True)
class Constant(hooks.Head):
    def labels(self, rows):
        return np.where(rows.time_s <= 300, 7.0, -7.0).astype(np.float32)

    def examples(self, rows, positions, unlabelled, seed):
        is_early = rows.time_s <= 300
        return hooks.Examples(positions[is_early], self.labels(rows)[is_early])


@dataclass(frozen=True)
class TwoHeads(hooks.Value):
    def heads(self, pipeline):
        return super().heads(pipeline) | {"side": Constant(hooks.Value("side"), (2,), share=0.5)}

    def decode(self, heads):
        return super().decode(heads) | {"side": heads["side"].mean(0)[..., 0]}


@dataclass(frozen=True)
class Headed(Minutes):
    def output(self):
        return TwoHeads(self.name)


@pytest.mark.slow
@pytest.mark.parametrize("member", [nn.MLP, torch.nn.Linear])
def test_a_further_head_learns_its_own_examples_from_its_own_inputs(member):
    model = model_of(Headed("minutes"), Regression(member, n_members=4, lr=0.2), steps=150)
    assert [len(members) for members in model.ensembles.values()] == [4, 2]
    assert next(model.ensembles["side"].parameters()).shape[-1] == 2
    assert model(EEG[None, None])["side"].mean().item() == pytest.approx(7, abs=0.5)


def test_a_head_varies_the_rows_that_it_draws():
    @dataclass(frozen=True)
    class Blind(hooks.Head):
        def varied(self, inputs, turns):
            return inputs.fill_(torch.nan)

    class Blinded(hooks.Value):
        def heads(self, pipeline):
            return {"main": Blind(self, pipeline.input_shape)}

    class Target(Minutes):
        def output(self):
            return Blinded(self.name)

    task = Regression(torch.nn.Linear(6, 1), weight_decay=0)
    before = task.module.weight.clone()
    fitted(task, data_for(Target("minutes")))
    assert torch.equal(task.module.weight, before)


def test_a_bare_trainer_refuses_several_heads():
    with pytest.raises(InputError, match="2 heads"):
        fitted(Regression(nn.MLP), data_for(Headed("minutes")))


class EveryOther(hooks.Readout):
    def adjust(self, outputs, inputs):
        return {name: values + 1000 for name, values in outputs.items()}

    def judge(self, outputs, inputs):
        verdict = super().judge(outputs, inputs)
        return hooks.Verdict(verdict.outputs, verdict.columns, verdict.shown & (inputs.time_s % 4 == 0))


@pytest.fixture(scope="module")
def with_readout():
    class Shown(hooks.Value):
        def readout(self, pipeline):
            return EveryOther

    class Target(Minutes):
        def output(self):
            return Shown(self.name)

    task = Regression(nn.MLP)
    data = data_for(Target("minutes"))
    fitted(task, data)
    return Model.from_task(task, data)


def test_a_readout_adjusts_a_call(with_readout):
    assert with_readout(EEG[None, None])["minutes"].min() > 900


def test_a_readouts_verdict_decides_what_predict_and_the_monitor_show(with_readout):
    table = with_readout.predict(EEG, 125)
    assert set(table.dropna(subset="minutes").time_s % 4) == {0}
    monitor = Monitor(125, model=with_readout)
    live = [reading.quality for chunk in EEG.split(999) for reading in monitor.push(chunk)]
    assert live == table.quality.tolist()
