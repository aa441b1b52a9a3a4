"""A finished run's tables, read back as `Results` gave them."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.errors import InputError
from doa_torch.evaluation.parts import UNSEEN, Part
from doa_torch.storage import from_text

METRICS_FILE = "metrics.csv"
PREDICTIONS_FILE = "predictions.csv"
CALIBRATION_FILE = "reliability.csv"
INNER_FILE = "inner_scores.csv"
CHOICES_FILE = "choices.csv"
SCORE_COLUMNS = ["protocol", "task", "metric", "value", "ci_low", "ci_high", "simulated"]
PREDICTION_COLUMNS = [
    *("protocol", "task", "split", "subject", "recording"),
    *("time_s", "target", "prediction", "p_conscious"),
]
_NAMES = ("protocol", "task", "subject", "recording", "group", "choice")


def read_table(path: Path, needed: Collection[str], words: Collection[str] = ()) -> pd.DataFrame:
    """Names and the columns `words` stay text, even where they look like numbers."""
    try:
        table = pd.read_csv(
            path,
            dtype=dict.fromkeys((*_NAMES, *words), str),
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        )
    except (OSError, ValueError):
        table = pd.DataFrame()
    if not set(needed) <= set(table):
        state = "damaged" if path.exists() else "missing"
        raise InputError(f"{path} is {state}. Copy it again, or repeat the run with overwrite=true.")
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map({cell: from_text(cell) for cell in table[name].dropna().unique()})
    return table.fillna({name: "" for name in ("subject", "group") if name in table})


def read_metrics(folder: Path) -> pd.DataFrame:
    return read_table(folder / METRICS_FILE, ["subject", *SCORE_COLUMNS])


def read_predictions(folder: Path, parts: Collection[Part]) -> pd.DataFrame:
    with_words = [part.task for part in parts if any(isinstance(name, str) for name in part.classes or ())]
    cells = ["target", "prediction"] if with_words else []
    table = read_table(folder / PREDICTIONS_FILE, PREDICTION_COLUMNS, cells)
    has_numbers = ~table.task.isin(with_words)
    for name in cells if has_numbers.any() else ():
        table[name] = table[name].astype(object).mask(has_numbers, pd.to_numeric(table[name][has_numbers]))
    return table


def stored_parts(record: dict[str, Any], metrics: pd.DataFrame) -> list[Part]:
    """Those of 0.3 and earlier follow from the config, and from the names of the protocols."""
    if "parts" in record:
        return [
            Part(**part | {"classes": part["classes"] and tuple(part["classes"])}) for part in record["parts"]
        ]
    windows = record["config"].get("windows") or record["config"].get("inputs") or {}
    length_s = windows.get("length_s", 0)
    step_s = windows.get("step_s") or length_s
    return [
        Part(task, protocol, record["kinds"][task], protocol.startswith(UNSEEN), length_s, step_s)
        for task, protocol in metrics[["task", "protocol"]].drop_duplicates().to_numpy()
    ]
