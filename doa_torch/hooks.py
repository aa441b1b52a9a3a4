"""The base classes from which a design of your own is made. The depth index is made of the same ones.

A `Target` labels windows. It names the `Stage`s of its pipeline, the `Copies` to train on, and its `Output`. That has
one or more `Head`s, each of which samples its own `Examples`, and a `Readout`, which decides what is shown.
"""

from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.stage import Stage, Windows
from doa_torch.targets.base import Target
from doa_torch.targets.copies import Copies, Signal
from doa_torch.targets.heads import Examples, Head
from doa_torch.targets.outputs import Classes, Value
from doa_torch.targets.readout import Readout, Verdict

__all__ = [
    "Classes",
    "Copies",
    "Examples",
    "Head",
    "Quality",
    "Readout",
    "Signal",
    "Stage",
    "Target",
    "Value",
    "Verdict",
    "Windows",
]
