"""Each kind of model, cross-validated on simulated EEG as a user would do it, on a device and on the CPU."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from doa_torch import (
    Classification,
    EEGDataModule,
    Regression,
    cross_validate,
    datasets,
    index,
    nn,
    protocols,
)

from .sides import as_reference

# Of the CPU's predictions: how far the device's may lie from them on average, as a share of their spread.
# Rounding differs, and training carries that on.
_TOLERANCE = 0.1


class SoftNetwork(torch.nn.Module):
    """Learnt filters, which get their gradients through every soft op."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.filters = torch.nn.Conv1d(1, 2, kernel_size=9, bias=False)
        self.features = torch.nn.ModuleList(
            [
                nn.PatternDistribution(mode="soft", temperature=0.2),
                nn.Tespar(32, 8, mode="soft", temperature=0.2),
                nn.Tespar(32, 4, "a", mode="soft", temperature=0.2),
            ]
        )
        self.head = torch.nn.Linear(2 * (6 + 8 + 16), n_outputs)

    def forward(self, eeg: Tensor) -> Tensor:
        bands = self.filters(eeg)
        return self.head(torch.cat([feature(bands) for feature in self.features], -1).flatten(1))


class Job(NamedTuple):
    task: Callable[[], Any]
    data: dict[str, Any]  # arguments of EEGDataModule
    n_steps: int


def _jobs() -> dict[str, Job]:
    # Without a falling rate, where a fit stops would depend on rounding.
    cosine = {"scheduler": torch.optim.lr_scheduler.CosineAnnealingLR, "scheduler_interval": "step"}
    bagged = {"n_members": 200, "draw": "balanced", "per_class": 64, "keep": 0.5}
    spectra = {"target": "index", "features": ["spectral_shape"], "context": 16}
    head = partial(nn.MLP, hidden=[48, 32], activation="silu")
    return {
        "svm": Job(
            partial(Classification, nn.LinearSVM, class_weight="balanced", lr=0.2, **cosine),
            {"target": "induction", "features": ["pe"], "batch_size": 4096},
            250,
        ),
        "bagged_mlps": Job(
            partial(Classification, partial(nn.MLP, hidden=[5]), 5, **bagged, lr=0.03, **cosine),
            {"target": "depth", "features": ["tespar_s"], "length_s": 10, "batch_size": 40},
            100,
        ),
        "gru": Job(partial(Regression, nn.GRU, lr=0.005), spectra, 30),
        # Dropout would draw other numbers on each device.
        "tcn": Job(
            partial(Regression, partial(nn.TCN, dropout=0.0), lr=0.002), spectra | {"dense": True}, 30
        ),
        "soft_network": Job(
            partial(Regression, SoftNetwork, lr=0.02), {"target": "index", "batch_size": 32}, 30
        ),
        "depth_index": Job(
            partial(Regression, head, n_members=2, draw="bootstrap", lr=0.005, weight_decay=0.6),
            index.design() | {"augment_hours": 0.2},
            40,
        ),
    }


def _train(job: Job, cases: Any, device: torch.device, n_steps: int) -> tuple[pd.DataFrame, float]:
    """The predictions, and the seconds. The cache is new, so the features are computed on the device too."""
    devices = 1 if device.index is None or device.type != "cuda" else [device.index]
    trainer = {"accelerator": device.type, "devices": devices, "max_steps": n_steps}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        started = time.perf_counter()
        data = EEGDataModule(cases, **job.data, val=0, cache_dir=cache)
        results = cross_validate(job.task(), data, protocols.CrossSubject(2), trainer)
        return results.predictions, time.perf_counter() - started


def _require_alike(found: pd.DataFrame, expected: pd.DataFrame) -> None:
    for column in ("prediction", "p_conscious"):
        # A model may decline a row that lies at its limit on one side only.
        if (found[column].isna() != expected[column].isna()).mean() > _TOLERANCE / 2:
            raise AssertionError(f"Other rows have a {column} than on the CPU.")
        distance = (found[column] - expected[column]).abs().mean()
        if distance > _TOLERANCE * expected[column].std():
            raise AssertionError(f"On average, {column} differs by {distance:.3g} from the CPU's.")


def _check_model(job: Job, device: torch.device) -> tuple[float, float]:
    cases = datasets.Simulated(4, sfreq=125, duration_s=600, channels=["Fp1"])
    _train(job, cases, device, 1)  # so that no time of imports and compilers is counted
    found, on_device = _train(job, cases, device, job.n_steps)
    with as_reference(device):
        expected, on_cpu = _train(job, cases, torch.device("cpu"), job.n_steps)
    _require_alike(found, expected)
    return on_device, on_cpu


def checks(device: torch.device) -> dict[str, Callable[[], tuple[float, float]]]:
    return {name: partial(_check_model, job, device) for name, job in _jobs().items()}
