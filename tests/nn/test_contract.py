"""What every layer promises."""

import copy
import subprocess
import sys
import tracemalloc
from functools import cache, partial
from itertools import accumulate

import onnxruntime
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from doa_torch import nn
from tests.support import needs_onnx

pytestmark = pytest.mark.slow

N = 130
FEATURES = {
    **{f"pe_order_{order}": partial(nn.PermutationEntropy, order) for order in (3, 4, 7)},
    "weighted_pe": nn.WeightedPermutationEntropy,
    "multiscale_pe": partial(nn.MultiscalePermutationEntropy, (1, 2)),
    "spikiness": nn.Spikiness,
    "sample_entropy": nn.SampleEntropy,
    "approximate_entropy": nn.ApproximateEntropy,
    "higuchi_dimension": nn.HiguchiDimension,
    "composite_pe": nn.CompositePermutationEntropy,
    "tespar_s": lambda: nn.Tespar(125, 8).fit(torch.randn(4, N)),
    "tespar_a_of_durations": lambda: nn.Tespar(125, 4, "a").fit(torch.randn(4, N)),
    "tespar_a": lambda: nn.Tespar(125, 4, "a", lag=2, max_shape=2).fit(torch.randn(4, N)),
    **{
        layer.__name__: partial(layer, 125)
        for layer in (
            nn.SpectralShape,
            nn.BandPowers,
            nn.MultitaperSpectrum,
            nn.SpectralEdge,
            nn.MedianFrequency,
            nn.SpectralEntropy,
            nn.BetaRatio,
            nn.SuppressionRatio,
        )
    },
}
LAYERS = FEATURES | {
    "burst_suppression": partial(nn.BurstSuppression, 125),
    "burst_suppression_with_hindsight": partial(nn.BurstSuppression, 125, causal=False),
    "patterns": nn.PatternDistribution,
    "soft_pe": partial(nn.PermutationEntropy, mode="soft"),
    "soft_tespar": partial(nn.Tespar, 20, 4, mode="soft"),
    "through_tespar": partial(nn.Tespar, 20, 4, "a", mode="straight_through"),
    "filter": partial(nn.BandFilter, 125, 4, 30, notch=50),
    "learnt_band": partial(nn.LearntBandFilter, 125),
    "resample": partial(nn.Resample, 125, 100),
    "windows": partial(nn.Windows, 50, 20),
    "trailing_mean": nn.TrailingMean,
    "regions": partial(nn.RegionAverage, ["Fp1", "F3", "O2"]),
    "svm": partial(nn.LinearSVM, N),
    "mlp": partial(nn.MLP, N),
    "probe": lambda: nn.Probe(nn.MLP(N, 4), 4),
    "ensemble": lambda: nn.BaggedEnsemble(nn.MLP(N) for _ in range(3)),
}


NETWORKS = {"GRU", "ConvNet", "TCN"}  # each needs a batch of one shape, so the contract cannot hold


def built(name):
    layer = LAYERS[name]()
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter, std=0.05)
    return layer


@pytest.fixture(params=LAYERS)
def build(request):
    return partial(built, request.param)


@pytest.fixture
def layer(build, device):
    return build().to(device)


@pytest.fixture
def x(device):
    return (8 * torch.randn(4, 3, N, device=device)).round()


def test_every_public_layer_is_listed():
    assert {type(build()).__name__ for build in LAYERS.values()} | NETWORKS == set(nn.__all__) - {
        "StackedEnsemble"
    }


def test_leading_dimensions_and_rows(layer, x, form):
    before, whole = x.clone(), layer(x)
    torch.testing.assert_close(torch.stack([layer(row) for row in x]), whole)
    torch.testing.assert_close(layer(x.view(2, 1, 2, 3, N)).flatten(0, 2), whole)
    if not isinstance(layer, nn.RegionAverage):
        torch.testing.assert_close(layer(x[0, 0]), whole[0, 0])
    assert layer(x[:0]).shape == (0, *whole.shape[1:])
    assert torch.equal(x, before)


def test_non_contiguous_input(layer, x):
    for view in (x.mT.contiguous().mT, x.repeat_interleave(2, -1)[..., ::2], x[:1].expand(4, -1, -1)):
        torch.testing.assert_close(layer(view), layer(view.contiguous()))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16, torch.int16])
def test_dtypes(layer, x, dtype):
    expected, learns = layer(x), any(True for _ in layer.parameters())
    if learns and dtype != torch.float64:
        with torch.autocast(x.device.type, torch.bfloat16):
            torch.testing.assert_close(layer(x).float(), expected, atol=0.35, rtol=0.05)
    else:
        cast = layer.to(dtype) if dtype.is_floating_point else layer
        torch.testing.assert_close(cast(x.to(dtype)).float(), expected, atol=1e-4, rtol=1e-4)


def test_state_dict_deepcopy_and_repr(build, layer, x):
    fresh = build().to(x.device)
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(x), layer(x)) and torch.equal(copy.deepcopy(layer)(x), layer(x))
    assert repr(layer).startswith(f"{type(layer).__name__}(") and "=" in repr(layer)


def test_runs_on_the_meta_device(layer, x):
    """It holds no values, so an op that waited for one, or let one decide a shape, would fail."""
    shape = layer(x).shape
    assert layer.to("meta")(x.to("meta")).shape == shape


def test_compiles_as_one_graph(layer, x):
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(layer, fullgraph=True, backend="eager")(x), layer(x))


class SideBySide(torch.nn.ModuleDict):
    def forward(self, x):
        return tuple(layer(x) for layer in self.values())


@cache
def exported(device):
    """All layers in one export, as each export has a second of overhead. Gives the layers, and the program."""
    torch.manual_seed(0)
    layers = SideBySide({name: built(name) for name in LAYERS}).to(device).eval()
    x = (8 * torch.randn(2, 3, N, device=device)).round()
    batch = torch.export.Dim("batch", max=2**24)
    return layers, torch.export.export(layers, (x,), dynamic_shapes=({0: batch},), strict=False)


def test_exports_with_a_free_batch_size(x):
    layers, program = exported(x.device)
    module = program.module()
    for batch in (x[:1], torch.cat([x.flip(-1), x])):
        torch.testing.assert_close(dict(zip(layers, module(batch))), dict(zip(layers, layers(batch))))


@pytest.fixture(scope="module")
def onnx_model():
    _, program = exported(torch.device("cpu"))
    # The optimiser takes far longer on the whole than on each layer's part.
    options = {"output_names": [f"of_{name}" for name in LAYERS], "optimize": False, "verbose": False}
    return torch.onnx.export(program, dynamo=True, **options).model_proto


@pytest.mark.filterwarnings("ignore")
@needs_onnx
@pytest.mark.parametrize("name", LAYERS)
def test_goes_through_onnx(name, onnx_model):
    from onnx.utils import Extractor
    from onnxscript.optimizer import optimize

    layer = exported(torch.device("cpu"))[0][name]
    x = (8 * torch.randn(5, 3, N)).round()
    x[1, 1, 5] = torch.nan if name in FEATURES else 0
    part = optimize(Extractor(onnx_model).extract_model(["x"], [f"of_{name}"]))
    (found,) = onnxruntime.InferenceSession(part.SerializeToString()).run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.tensor(found), layer(x), equal_nan=True, atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_vmap(layer, x):
    torch.testing.assert_close(torch.vmap(layer)(x), layer(x))
    torch.testing.assert_close(torch.vmap(layer, in_dims=1)(x.transpose(0, 1)), layer(x))


def test_compiled_pe_equals_eager(x):
    torch.compiler.reset()
    x[1, 1, 5] = torch.nan
    layer = nn.PermutationEntropy()
    torch.testing.assert_close(torch.compile(layer, fullgraph=True)(x), layer(x), equal_nan=True)


@pytest.mark.parametrize("name", FEATURES)
def test_zeros_and_nan(name, x, form):
    layer = FEATURES[name]().to(x.device)
    assert (layer(torch.zeros_like(x)) == 0).all()
    expected, x[1, 2, -1] = layer(x), torch.nan
    expected[1, 2] = torch.nan
    torch.testing.assert_close(layer(x), expected, equal_nan=True)


@pytest.mark.parametrize("name", FEATURES)
def test_a_large_batch_takes_few_launches_off_the_cpu(name):
    class Count(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            self.calls += not op.is_view
            return op(*args, **(kwargs or {}))

    layer = FEATURES[name]().to("meta")
    with Count() as count:
        layer(torch.empty(40_000, 512, device="meta"))
    assert 0 < count.calls < (10 if "pe" in name.split("_") or name.startswith("tespar") else 200)


def test_importing_the_layers_loads_only_torch():
    code = "import sys, torch; old = set(sys.modules); import doa_torch.nn;"
    code += "print(*{m.split('.')[0] for m in set(sys.modules) - old})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert set(loaded) - sys.stdlib_module_names - {"torch"} == {"doa_torch"}


@pytest.mark.parametrize("name", [name for name in FEATURES if name.startswith(("pe", "tespar"))])
@pytest.mark.parametrize("shape", [(30_000, 512), (30, 500_000)])
def test_working_memory_stays_within_its_stated_bound(name, shape):
    layer, x = FEATURES[name](), torch.randn(shape[1]).repeat(shape[0], 1)
    x[: len(x) // 2] = (-1.0) ** torch.arange(shape[1])  # the most epochs that a window can hold
    layer(x[:1])
    tracemalloc.start()  # it sees the arrays of NumPy and Numba, and the profiler those of torch
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True
    ) as profile:
        layer(x)
        peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    assert 0 < peak + max(accumulate(event.nbytes() for event in events)) < 32 * 2**20
