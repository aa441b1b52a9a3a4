"""Labelled recordings. Data sets join with `+`, and nothing is read until it is needed."""

from doa_torch.datasets.bids import BIDS
from doa_torch.datasets.custom import Custom
from doa_torch.datasets.dataset import DataSet
from doa_torch.datasets.dose_i import DOSEI
from doa_torch.datasets.eegmat import EEGMAT
from doa_torch.datasets.folder import Folder
from doa_torch.datasets.in_memory import InMemory
from doa_torch.datasets.manifest import Manifest
from doa_torch.datasets.ntuh import NTUH
from doa_torch.datasets.simulator import Simulated
from doa_torch.datasets.vitaldb import VitalDB

__all__ = [
    "BIDS",
    "DOSEI",
    "EEGMAT",
    "NTUH",
    "Custom",
    "DataSet",
    "Folder",
    "InMemory",
    "Manifest",
    "Simulated",
    "VitalDB",
]
