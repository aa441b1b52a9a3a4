"""What a study's report needs beside its tables."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from doa_torch.cohort.case import MeasuredCase
from doa_torch.cohort.settings import Settings
from doa_torch.datasets.dataset import DataSet


@dataclass(frozen=True)
class Details:
    dataset: DataSet
    settings: Settings
    measured: list[MeasuredCase]
    groups: pd.Series  # each recording's, by its name
    record: dict[str, Any]  # what the settings file holds
