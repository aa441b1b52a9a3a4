"""A whole model as an ONNX graph, from raw EEG to its outputs."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, import_extra, require_positive
from doa_torch.models.chunked import Chunked
from doa_torch.models.model import Model
from doa_torch.nn.copying import clone
from doa_torch.storage import atomic
from doa_torch.version import __version__

MAX_SECONDS = 3600
TESTED_TORCH = "2.13"  # the exporter of 2.6 lacks ops that we need
_TOLERANCE = 0.002  # of an output's size: float32 members, and a tie that rounding breaks the other way
_CHECKED_S = 20  # of a streaming graph, beyond the lead-in

Tensors = dict[str, Tensor]
Shapes = dict[str, tuple[int | str, ...]]
Graph = Callable[[Tensors], Tensors]


class _InOrder(nn.Module):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, eeg: Tensor, covariates: Tensor | None = None) -> tuple[Tensor, ...]:
        return tuple(
            values.float() for name, values in self.model(eeg, covariates).items() if name != "valid"
        )


def _example(model: Model, batch: int, n_times: int, n_rows: int) -> Tensors:
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(batch, len(model.ch_names), n_times + 5, generator=generator)
    inputs = {"eeg": 6 * noise.unfold(-1, 6, 1).sum(-1)}
    if model.covariates:
        inputs["covariates"] = torch.tensor(model.covariates.mean).repeat(batch, n_rows, 1)
    return inputs


def _metadata(model: Model) -> dict[str, str]:
    about = {
        "written_by": __version__,
        "sfreq": model.sfreq,
        "channels": model.ch_names,
        "simulated": model.simulated,
        "lead_in_s": model.lead_in_s,
    }
    if model.covariates:
        about["covariates"] = model.covariates.column_names
    return {key: str(value) for key, value in about.items()}


def _written(
    module: nn.Module, model: Model, inputs: Tensors, names: list[str], path: Path, **options: Any
) -> Graph:
    """Write the graph, and return it as ONNX Runtime runs it."""
    runtime = import_extra("onnxruntime", "onnx", "export")
    program = torch.onnx.export(
        module,
        tuple(inputs.values()),
        dynamo=True,
        optimize=False,  # it takes minutes, and a runtime does the same as it loads
        input_names=list(inputs),
        output_names=names,
        **options,
    )
    assert program is not None
    program.model.metadata_props.update(_metadata(model))
    program.model.doc_string = (
        "EEG in microvolts. No row is declined. Research software, not a medical device."
    )
    functions = program.model.functions.values()
    for node in (*program.model.graph, *(node for function in functions for node in function)):
        node.metadata_props.clear()  # they hold the paths of the exporting machine
        for value in node.outputs:  # an op may be called what an output is, as index is
            if value.name in names and not value.is_graph_output():
                value.name = f"{value.name} (inside)"
    program.save(path, external_data=False)
    settings = runtime.SessionOptions()
    settings.log_severity_level = 4
    session = runtime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])

    def run(given: Tensors) -> Tensors:
        found = session.run(None, {name: values.numpy() for name, values in given.items()})
        return dict(zip(names, map(torch.from_numpy, found)))

    return run


def _require_equal(found: Tensors, expected: Tensors) -> None:
    for name, values in expected.items():
        wanted = values.float()
        np.testing.assert_allclose(
            found[name].float(), wanted, atol=_TOLERANCE * max(1, float(wanted.abs().max()))
        )


def _export_whole(model: Model, n_times: int, path: Path) -> Shapes:
    recipe = model.pipeline.recipe
    inputs = _example(model, 3, n_times, (n_times - recipe.first_end) // recipe.step + 1)
    expected = model(*inputs.values())
    del expected["valid"]
    batch = torch.export.Dim("batch")
    traced = {name: values[:2] for name, values in inputs.items()}
    dynamic = tuple({0: batch} for _ in inputs)
    graph = _written(_InOrder(model).eval(), model, traced, list(expected), path, dynamic_shapes=dynamic)
    _require_equal(graph(inputs), expected)
    return {name: ("batch", *values.shape[1:]) for name, values in (inputs | expected).items()}


def _export_streaming(model: Model, n_times: int, path: Path) -> Shapes:
    chunked = Chunked(model, n_times).eval()
    n_chunks = 1 + math.ceil((model.lead_in_s + _CHECKED_S) * model.sfreq / n_times)
    whole = _example(model, 1, n_chunks * n_times, chunked.n_rows)
    eeg = whole.pop("eeg")
    chunks = [chunk.contiguous() for chunk in eeg.split(n_times, -1)]
    inputs = {"eeg": chunks[0], "state": torch.zeros(1, chunked.n_state, dtype=torch.float64), **whole}
    graph = _written(chunked, model, inputs, [*chunked.names, "new_state"], path)
    parts = []
    for chunk in chunks:
        parts.append(graph(inputs | {"eeg": chunk}))
        inputs["state"] = parts[-1]["new_state"]
    expected = model(eeg, *(values[:, 0] for values in whole.values()))
    n_rows = expected["valid"].shape[1]
    _require_equal(
        {name: torch.cat([part[name] for part in parts], 1)[:, -n_rows:] for name in expected}, expected
    )
    return {name: tuple(values.shape) for name, values in (inputs | parts[0]).items()}


def _require_length(model: Model, seconds: float, streaming: bool) -> None:
    require_positive("--seconds", seconds, MAX_SECONDS)
    recipe = model.pipeline.recipe
    if not streaming and seconds < model.lead_in_s:
        raise InputError(
            f"--seconds {seconds:g} gives no valid row: this model needs {model.lead_in_s:g} s. "
            "Raise it, or add --streaming."
        )
    if streaming and recipe.sfreq % 1:
        raise InputError(
            f"--streaming needs a model with a whole number of samples a second, not {recipe.sfreq:g}."
        )
    if streaming and (seconds * recipe.sfreq) % (unit := math.lcm(recipe.step, int(recipe.sfreq))):
        raise InputError(
            f"A chunk holds whole seconds and whole steps. Make --seconds a multiple of {unit / recipe.sfreq:g}."
        )


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()):
            yield
    finally:
        logger.setLevel(level)


@torch.no_grad()
def export_onnx(model: Model, seconds: float, path: Path, streaming: bool = False) -> Shapes:
    """Write the graph, once ONNX Runtime has agreed with the model. Returns the shapes of its inputs and outputs."""
    _require_length(model, seconds, streaming)
    for name in ("onnx", "onnxscript", "onnxruntime"):
        import_extra(name, "onnx", "export")
    export = _export_streaming if streaming else _export_whole
    with _quiet_exporter(), atomic(path) as scratch:
        try:
            return export(clone(model).cpu().float().eval(), round(seconds * model.sfreq), scratch)
        except OSError:
            raise
        except Exception as error:  # the exporter and the runtime fail in many ways on a user's module
            cause = " ".join(str(error.__cause__ or error).split())[:300]
            remedy = "Use it from Python instead."
            if torch.__version__ < TESTED_TORCH:
                remedy = f"Upgrade torch to {TESTED_TORCH} or newer."
            raise InputError(f"This model cannot be written as ONNX ({cause}). {remedy}") from error
