"""Which time of each recording was kept."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from doa_torch.cohort.case import MeasuredCase
from doa_torch.cohort.figures import MAX_PHASES
from doa_torch.cohort.phases import WHOLE
from doa_torch.models.readings import spells
from doa_torch.report.drawing import COLOURS, grid, literal

_ON_A_PAGE = 40
_LEFT_OUT = "#d9d9d9"
_BETWEEN_PHASES = "#555555"


def _kept_stretches(item: MeasuredCase, length_s: float) -> np.ndarray:
    """(n, 2) in seconds."""
    return np.transpose(spells(pd.Series(item.is_clean))) * length_s


def _bars(stretches: np.ndarray) -> list[tuple[float, float]]:
    return [
        (start_s / 60, (end_s - start_s) / 60) for start_s, end_s in stretches.tolist() if end_s > start_s
    ]


def _figure(measured: Sequence[MeasuredCase], colours: dict[str, str], length_s: float) -> Figure:
    figure, axes = grid(1, 1, 1.1 + 0.2 * len(measured))
    axis = axes[0, 0]
    for place, item in enumerate(measured):
        row = (place - 0.35, 0.7)
        axis.broken_barh(_bars(np.array(item.phases[WHOLE])), row, color=_LEFT_OUT, linewidth=0)
        kept = _kept_stretches(item, length_s)
        for phase, colour in ({WHOLE: _BETWEEN_PHASES} | colours).items():
            if phase in item.spectra:
                within = np.concatenate([kept.clip(*span) for span in item.phases[phase]])
                axis.broken_barh(_bars(within), row, color=colour, linewidth=0)
    names = [literal(item.case.name, 32) for item in measured]
    axis.set_yticks(range(len(measured)), names, fontsize=8)
    axis.set(ylim=(len(measured) - 0.4, -0.6), xlim=(0, None), xlabel="time (min)")
    looks = {f" kept in {literal(phase, 18)}": colour for phase, colour in colours.items()}
    looks |= {"kept otherwise" if colours else "kept": _BETWEEN_PHASES, "left out": _LEFT_OUT}
    patches = [Patch(color=colour, label=label) for label, colour in looks.items()]
    figure.legend(
        handles=patches, loc="outside upper center", ncols=min(5, len(patches)), frameon=False, fontsize=8
    )
    return figure


def kept_figures(measured: Sequence[MeasuredCase], length_s: float) -> dict[str, Figure]:
    """As many as it takes for each to fit a sheet of paper."""
    phases = dict.fromkeys(phase for item in measured for phase in item.spectra if phase != WHOLE)
    colours = dict(zip(phases, COLOURS[:MAX_PHASES]))
    starts = range(0, len(measured), _ON_A_PAGE)
    return {
        f"kept_{number}": _figure(measured[start : start + _ON_A_PAGE], colours, length_s)
        for number, start in enumerate(starts, 1)
    }
