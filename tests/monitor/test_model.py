"""A model as a module."""

import numpy as np
import pandas as pd
import pytest
import torch

from doa_torch import InputError, load_model, nn
from tests.support import patient


@pytest.fixture
def eeg():
    x = torch.stack([patient(number)[0].data[:, 125 * 60 : 125 * 130 + 40] for number in (1, 2)])
    x[0, :, 3000:3400], x[1, :, 5000:5300] = torch.nan, 0
    return x


@pytest.mark.parametrize("column", ["index", "p_conscious"])
def test_a_batch_gives_the_rows_of_predict(eeg, column):
    model = load_model()
    for recording, outputs in zip(eeg, model(eeg)[column]):
        predicted = model.predict(recording, 125)[column]
        shown = predicted.notna().to_numpy(copy=True)
        assert 0.7 < shown.mean() < 1
        np.testing.assert_allclose(outputs[shown], predicted[shown], atol=2e-3)


def test_a_call_declines_no_row(eeg):
    outputs = load_model()(eeg)
    assert outputs["index"].isfinite().all()
    assert outputs["p_conscious"].isfinite().all()


def test_a_model_in_float64_gives_the_same_index(eeg):
    precise = load_model().double()(eeg.double())["index"]
    torch.testing.assert_close(precise.float(), load_model()(eeg)["index"], atol=1e-3, rtol=0)


def test_the_shape_of_the_outputs_depends_on_no_value(eeg):
    assert load_model().to("meta")(eeg.to("meta"))["index"].shape == (2, 70)


def test_gradients_reach_the_eeg_and_the_members(eeg):
    model = load_model().requires_grad_()
    model(eeg.requires_grad_())["index"].sum().backward()
    for gradient in (eeg.grad, model.members[0].layers[0].weight.grad):
        assert gradient.isfinite().all() and gradient.any()


def test_save_keeps_the_readings(eeg, tmp_path):
    load_model().save(tmp_path / "m.safetensors")
    pd.testing.assert_frame_equal(
        load_model(tmp_path / "m.safetensors").predict(eeg[0], 125), load_model().predict(eeg[0], 125)
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_members_give_the_index_from_the_embedding(eeg, dtype):
    model = load_model()
    rows = model.embed(eeg)[0].to(dtype)
    for member in (*model.ensembles["awake"], *model.ensembles["alarm"]):
        member.layers[-1].bias.fill_(-99)  # so that nothing lifts the index
    torch.testing.assert_close(
        model.members.predict(rows)[-5:].float(), model(eeg)["index"][0, -5:], atol=1e-3, rtol=0
    )
    assert model.members[:2](rows).shape == (70, 1) and 10 < model.members[:2](rows).mean() < 100
    with pytest.raises(InputError, match="must have shape"):
        model.members(rows[:, :3])


def test_members_with_one_output_vote_by_its_sign():
    member = nn.MLP(1, 1, ())
    member.load_state_dict({"layers.0.weight": torch.ones(1, 1), "layers.0.bias": torch.zeros(1)})
    assert nn.BaggedEnsemble([member]).predict(torch.tensor([[-1.0], [2]])).tolist() == [0, 1]


@pytest.mark.parametrize("shape", [(1000,), (2, 3, 1000), (1, 1, 50)])
def test_a_wrong_shape_is_named(shape):
    with pytest.raises(InputError, match="x (must be|has 50 samples)"):
        load_model()(torch.zeros(shape))
