"""Depth of anaesthesia from EEG, in PyTorch. Research software, not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from doa_torch.errors import InputError, Notice
from doa_torch.version import __version__ as __version__

if TYPE_CHECKING:
    from doa_torch import datasets, functional, hooks, index, metrics, nn, protocols, transforms
    from doa_torch.cli.train import train
    from doa_torch.cohort.results import CohortResults
    from doa_torch.cohort.study import measure_cohort
    from doa_torch.datamodules.eeg import EEGDataModule
    from doa_torch.io.reading import read_recording
    from doa_torch.io.recording import Recording
    from doa_torch.models.model import Model, load_model
    from doa_torch.models.readings import Reading
    from doa_torch.monitor.monitor import Monitor
    from doa_torch.pipeline.extraction import extract_features
    from doa_torch.pipeline.transformer import FeatureTransformer
    from doa_torch.runs.comparing.comparison import Comparison, compare
    from doa_torch.runs.comparing.selection import select
    from doa_torch.runs.cross_validation import cross_validate
    from doa_torch.runs.foreign.scoring import score
    from doa_torch.runs.frozen import evaluate
    from doa_torch.runs.results import Results
    from doa_torch.tasks.classification import Classification
    from doa_torch.tasks.multi import MultiTask
    from doa_torch.tasks.regression import Regression

__all__ = [
    "Classification",
    "CohortResults",
    "Comparison",
    "EEGDataModule",
    "FeatureTransformer",
    "InputError",
    "Model",
    "Monitor",
    "MultiTask",
    "Notice",
    "Reading",
    "Recording",
    "Regression",
    "Results",
    "compare",
    "cross_validate",
    "datasets",
    "evaluate",
    "extract_features",
    "functional",
    "hooks",
    "index",
    "load_model",
    "measure_cohort",
    "metrics",
    "nn",
    "protocols",
    "read_recording",
    "score",
    "select",
    "train",
    "transforms",
]

# Loaded on first use, so that one layer costs torch alone and `--help` costs nothing.
_HOMES = {
    "Classification": "tasks.classification",
    "CohortResults": "cohort.results",
    "Comparison": "runs.comparing.comparison",
    "EEGDataModule": "datamodules.eeg",
    "FeatureTransformer": "pipeline.transformer",
    "Model": "models.model",
    "Monitor": "monitor.monitor",
    "MultiTask": "tasks.multi",
    "Reading": "models.readings",
    "Recording": "io.recording",
    "Regression": "tasks.regression",
    "Results": "runs.results",
    "compare": "runs.comparing.comparison",
    "select": "runs.comparing.selection",
    "cross_validate": "runs.cross_validation",
    "evaluate": "runs.frozen",
    "score": "runs.foreign.scoring",
    "extract_features": "pipeline.extraction",
    "load_model": "models.model",
    "measure_cohort": "cohort.study",
    "read_recording": "io.reading",
    "train": "cli.train",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"doa_torch.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"doa_torch.{name}")
    raise AttributeError(f"module 'doa_torch' has no attribute {name!r}")
