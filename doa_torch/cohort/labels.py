"""A label for each window, to rank the measures against."""

from collections.abc import Mapping, Sequence

import numpy as np

from doa_torch.io.labels import Labels
from doa_torch.io.recording import Track
from doa_torch.targets.column import Column
from doa_torch.targets.marker import stated_consciousness

BIS = "bis"
CONSCIOUS = "conscious"
_BIS_REACH_S = 5.0  # monitors store a value at least so often


def label_columns(names: Sequence[str]) -> list[str]:
    """Those that the label files must be asked for."""
    return [name for name in names if name.lower() not in (BIS, CONSCIOUS)]


def labels_in(labels: Labels, markers: Mapping[str, float]) -> list[str]:
    """The names that a recording offers."""
    known = {BIS: labels.valid_bis, CONSCIOUS: markers or labels.intervals, **labels.columns}
    return [*(name for name, values in known.items() if values), *labels.unused_columns]


def bis_at(bis: Track | None, time_s: np.ndarray) -> np.ndarray:
    """As displayed nearest to each time."""
    if bis is None or not len(bis.time_s):
        return np.full(len(time_s), np.nan)
    shown_s, values = bis
    nearest = np.searchsorted((shown_s[1:] + shown_s[:-1]) / 2, time_s)
    return np.where(np.abs(shown_s[nearest] - time_s) <= _BIS_REACH_S, values[nearest], np.nan)


def _consciousness(
    labels: Labels, markers: Mapping[str, float], start_s: np.ndarray, end_s: np.ndarray
) -> np.ndarray:
    """Stated intervals overrule the markers, as a sedated patient may wake between those."""
    values = np.full(len(end_s), np.nan)
    if labels.markers or (markers and not labels.intervals):
        induction_s = markers.get("induction", -np.inf)
        recovery_s = markers.get("recovery", np.inf)
        values[(end_s <= induction_s) | (start_s >= recovery_s)] = 1
        values[(start_s >= induction_s) & (end_s <= recovery_s)] = 0
    stated = stated_consciousness(labels, start_s, end_s)
    return np.where(np.isnan(stated), values, stated)


def label_values(
    name: str, labels: Labels, markers: Mapping[str, float], start_s: np.ndarray, end_s: np.ndarray
) -> np.ndarray:
    """NaN for a window that has none. A column that holds words raises an `InputError`."""
    if name.lower() == BIS:
        return bis_at(labels.bis, end_s)
    if name.lower() == CONSCIOUS:
        return _consciousness(labels, markers, start_s, end_s)
    if not labels.columns.get(name):
        return np.full(len(end_s), np.nan)
    return Column(name, kind="value").resolved([labels]).values(labels, start_s, end_s)
