"""A table of predictions from other software, checked, and with a number in each cell."""

from typing import Any

import numpy as np
import pandas as pd

from doa_torch.datamodules.cohort import Cohort
from doa_torch.errors import InputError, notify
from doa_torch.targets.outputs import Classes, Consciousness, Output

_NEEDED = ("recording", "time_s", "prediction")
_STALE_S = 15


def stale_after_s(time_s: np.ndarray) -> float:
    """For how long a prediction holds: 15 s, or two steps if that is longer."""
    return max(_STALE_S, 2 * step_of(time_s))


def step_of(time_s: np.ndarray) -> float:
    return float(np.median(np.diff(time_s))) if len(time_s) > 1 else 1.0


def _numbers(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if len(faulty := column[(numbers.isna() & column.notna()) | np.isinf(numbers)]):
        raise InputError(
            f"The column {column.name} holds {faulty.iloc[0]!r}, which is not a number. Correct it."
        )
    return numbers


def codes_of(column: pd.Series, output: Classes) -> pd.Series:
    if output.has_words:
        codes = {str(name).casefold(): code for name, code in zip(output.classes, output.codes)}
        found = column.map(lambda word: codes.get(str(word).strip().casefold(), np.nan))
    else:
        found = _numbers(column)
        found = found.where(found.astype(np.float32).isin(np.array(output.codes, np.float32)))
    if len(faulty := column[found.isna() & column.notna()]):
        raise InputError(
            f"The column {column.name} holds {faulty.iloc[0]!r}, which is no class of {output.name}. "
            f"Give one of {', '.join(map(str, output.classes))}."
        )
    return found


def require_in_scale(predictions: pd.Series, output: Output) -> None:
    if not (output.has_fixed_scale and output.limits):
        return
    values = predictions.dropna()
    low, high = output.limits
    scale = f"{output.column} runs from {low:g} to {high:g}"
    if len(faulty := values[~values.between(low, high)]):
        raise InputError(f"The {scale}, and prediction holds {faulty.iloc[0]:g}. Give NaN for no reading.")
    if len(values) and values.max() <= 1 < high:
        notify(f"No prediction is over 1, and the {scale}. Check their scale.")


def checked(table: Any, cohort: Cohort, output: Output, by_split: bool = False) -> pd.DataFrame:
    """It has each recording's place as its `case`. With `by_split`, each split may have a row for the same time."""
    table = pd.DataFrame(table).reset_index(drop=True)
    if lacking := [name for name in _NEEDED if name not in table]:
        raise InputError(f"predictions has no column {lacking[0]}. It needs {', '.join(_NEEDED)}.")
    places = {case.name: place for place, case in enumerate(cohort.cases)}
    table = table[~table.recording.astype(str).isin(cohort.left_out)]
    found = pd.DataFrame({"case": table.recording.astype(str).map(places), "time_s": _numbers(table.time_s)})
    if len(unknown := table.recording[found.case.isna()]):
        raise InputError(
            f"predictions names the recording {unknown.iloc[0]!r}, which the data set lacks. "
            f"Choose from: {', '.join(places)[:300]}."
        )
    found = found.assign(
        **{name: _numbers(table[name]) for name in ("p_conscious", "alarm", "split") if name in table}
    )
    keys = ["case", "time_s", *["split"] * by_split]
    if len(twice := table[found.duplicated(keys) | found.time_s.isna()]):
        raise InputError(
            f"predictions has two rows for {twice.recording.iloc[0]} at {twice.time_s.iloc[0]} s, or no time. "
            "Give one row for each time, from one model and protocol."
        )
    if isinstance(output, Consciousness):  # a probability will do for a class
        given = _numbers(table.prediction)
        if not given.dropna().between(0, 1).all():
            raise InputError(
                f"A prediction of {output.name} must be 1 for conscious, 0 for not, or a probability."
            )
        found["p_conscious"] = found.get("p_conscious", given).fillna(given)
        found["prediction"] = (given > 0.5).astype(float).where(given.notna())
    elif isinstance(output, Classes):
        found["prediction"] = codes_of(table.prediction, output)
    else:
        found["prediction"] = _numbers(table.prediction)
    return found.astype({"case": int}).sort_values(["case", "time_s"])
