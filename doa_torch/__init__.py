"""Depth of anaesthesia from EEG, in PyTorch. Research software, not a medical device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from doa_torch.errors import InputError, Notice

if TYPE_CHECKING:
    from doa_torch import functional, metrics, nn
    from doa_torch.cli.train import train
    from doa_torch.data.reading import read_recording
    from doa_torch.data.recording import Recording
    from doa_torch.monitor.model import Model, Monitor, load_model
    from doa_torch.monitor.readings import Reading
    from doa_torch.pipeline.table import extract_features

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Model",
    "Monitor",
    "Notice",
    "Reading",
    "Recording",
    "extract_features",
    "functional",
    "load_model",
    "metrics",
    "nn",
    "read_recording",
    "train",
]

# Loaded on first use, so that one layer costs torch alone and `--help` costs nothing.
_HOMES = {
    "Model": "monitor.model",
    "Monitor": "monitor.model",
    "Reading": "monitor.readings",
    "Recording": "data.recording",
    "extract_features": "pipeline.table",
    "load_model": "monitor.model",
    "read_recording": "data.reading",
    "train": "cli.train",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"doa_torch.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"doa_torch.{name}")
    raise AttributeError(f"module 'doa_torch' has no attribute {name!r}")
