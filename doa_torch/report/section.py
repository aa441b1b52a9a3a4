"""A part of a page. Its tables and figures are also saved as files, under their names."""

from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure


@dataclass
class Section:
    title: str
    text: str = ""
    figures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    code: str = ""
    saves_tables: bool = True
    lines: list[str] = field(default_factory=list)  # shown as a list
