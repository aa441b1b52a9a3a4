"""A model inside a larger one, and as a graph that streams."""

import numpy as np
import onnxruntime
import pytest
import torch

from doa_torch import EEGDataModule, InputError, Model, Regression, load_model, nn
from doa_torch.models.export import export_onnx
from tests.support import fitted, needs_onnx, patient, simulated

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


def trained(module, target="depth", **options):
    data = EEGDataModule(simulated(), target, features=["pe", "spectral_edge"], val=0, test=0, **options)
    task = Regression(module)
    fitted(task, data)
    return Model.from_task(task, data)


@pytest.fixture(scope="module")
def slow():
    return trained(nn.MLP, length_s=30, filter={"low": 0.5})


def eeg(seconds):
    return patient()[0].data[None, :, 125 * 200 : 125 * (200 + seconds)].clone()


@pytest.mark.parametrize("name", ["shipped", "slow"])
def test_the_first_valid_row_ends_at_the_lead_in(name, slow):
    model = slow if name == "slow" else load_model()
    valid = model(eeg(round(model.lead_in_s)))["valid"][0]
    assert valid[-1] and not valid[:-1].any()


def test_a_call_or_an_export_with_no_valid_row_is_refused(slow, tmp_path):
    with pytest.raises(InputError, match="first valid row needs 7500"):
        slow(eeg(30))
    with pytest.raises(InputError, match="no valid row: this model needs 60 s"):
        export_onnx(slow, 30, tmp_path / "m.onnx")


def test_a_flat_line_is_never_valid_and_a_long_gap_goes_stale():
    x = torch.cat([torch.zeros(1, 1, 125 * 90), eeg(90)])
    x[1, :, 125 * 60 :] = torch.nan
    flat, lost = load_model()(x)["valid"]
    assert not flat.any() and lost[40:70].all() and not lost[76:].any()


def test_a_module_that_holds_a_model_compiles():
    class Holder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.depth = load_model()

        def forward(self, x):
            return 2 * self.depth(x)["index"] + self.depth.embed(x).sum(-1)

    holder = Holder()
    torch.testing.assert_close(torch.compile(holder, backend="aot_eager")(eeg(30)), holder(eeg(30)))


def test_feature_names_name_the_columns_of_embed():
    model = trained(nn.MLP, smoothing=[{"mean": 1}, {"median": 3, "mean": 2}])
    column = model.embed(eeg(20))[0, :, model.feature_names.index("spectral_edge_mean1")]
    edges = nn.SpectralEdge(125)(eeg(20).view(10, 250))
    assert len(model.feature_names) == 4 and np.corrcoef(column, edges)[0, 1] > 0.9999


def streamed(model, x, seconds, path, **more):
    n_state = export_onnx(model, seconds, path, streaming=True)["state"][1]
    session = onnxruntime.InferenceSession(path)
    state = np.zeros((1, n_state))
    parts = []
    for chunk in x.split(125 * seconds, -1):
        *columns, state = session.run(None, {"eeg": chunk.numpy(), "state": state} | more)
        parts.append(columns)
    return {
        output.name: np.concatenate(column, 1) for output, column in zip(session.get_outputs(), zip(*parts))
    }


@needs_onnx
def test_the_streaming_index_equals_one_long_call(tmp_path):
    x = eeg(390)
    x[..., 9000:9700] = torch.nan
    found = streamed(load_model(), x, 3, tmp_path / "m.onnx")
    for name, expected in load_model()(x).items():
        np.testing.assert_allclose(found[name], expected, atol=0.05)


@needs_onnx
def test_a_streaming_net_with_overlapping_windows_equals_one_long_call(tmp_path):
    model = trained(nn.TCN, length_s=4, step_s=2, context=6, dense=True, smoothing=3, filter={"low": 1})
    found = streamed(model, eeg(60), 2, tmp_path / "m.onnx")
    np.testing.assert_allclose(found["depth"][:, 1:], model(eeg(60))["depth"].detach(), atol=1e-3)
    assert not found["valid"][0, 0]
