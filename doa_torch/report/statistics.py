"""The sections that a paper on a depth monitor needs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.evaluation.headlines import with_interval
from doa_torch.evaluation.paired import each_patient, paired_difference
from doa_torch.evaluation.scoring import ranking_of
from doa_torch.evaluation.single_measures import MEASURES, SMOOTHING_S
from doa_torch.evaluation.value_scores import BIS_RANGES
from doa_torch.report.drawing import COLOURS, GREY, draw_density, literal, panels
from doa_torch.report.section import Section

_MAX_PANELS = 12
_PK = "Pk on the scored rows"  # a cohort study has another, on its own clean windows
_ALARMS = {
    "n_recorded_hours": "hours of EEG, without recordings that are awake throughout",
    "n_hours": "hours that are scored, having BIS or a stated state",
    "n_recoveries": "recoveries",
    "recoveries_alarmed": "share of them caught",
    "n_episodes": "episodes of BIS 80 or more, recoveries included",
    "episodes_alarmed": "share of those caught",
    "mean_lead_s": "mean lead over BIS (s)",
    "n_alarms": "alarms",
    "n_true_alarms": "true: conscious, or BIS reaches 80",
    "n_light_alarms": "light: BIS reaches 60",
    "n_false_alarms": "false: unconscious, or BIS stays below 60",
    "n_unscored_alarms": "unscored: no label at the time",
    "alarm_predictive_value": "predictive value (true of scored)",
    "alarms_per_hour": "alarms, divided by the hours of EEG",
    "false_alarms_per_hour": "false alarms, divided by the hours that are scored",
    "time_in_technical_alarm": "share of time in the technical alarm",
}


class Scored(NamedTuple):
    """One task under one protocol. `scores` has the columns of metrics.csv."""

    name: str
    kind: str
    scores: pd.DataFrame
    pairs: np.ndarray | None  # (2, n): predicted and labelled values
    calibration: pd.DataFrame | None

    @property
    def overall(self) -> pd.DataFrame:
        return self.scores[self.scores.subject == ""].set_index("metric")

    def cell(self, metric: str) -> str:
        if metric not in (overall := self.overall).index:
            return ""
        value, low, high = overall.loc[metric, ["value", "ci_low", "ci_high"]]
        if metric.startswith("n_"):
            return f"{value:.4g}"
        return with_interval(value, low, high)


def _having(metric: str, everything: Sequence[Scored]) -> list[Scored]:
    return [part for part in everything if part.cell(metric)]


def _bland_altman(scored: Sequence[Scored]) -> Figure:
    figure, axes = panels(len(scored), 2, 3.6)
    for axis, part in zip(axes, scored):
        assert part.pairs is not None
        draw_density(axis, part.pairs.mean(0), part.pairs[0] - part.pairs[1])
        for metric, style in (("bias", "-"), ("loa_low", "--"), ("loa_high", "--")):
            value, low, high = part.overall.loc[metric, ["value", "ci_low", "ci_high"]]
            axis.axhline(value, color=COLOURS[1], linestyle=style, linewidth=1.2)
            axis.axhspan(*np.nan_to_num([low, high], nan=value), color=COLOURS[1], alpha=0.15, linewidth=0)
        axis.set(
            title=literal(part.name, 44),
            xlabel="mean of prediction and label",
            ylabel="prediction minus label",
        )
    return figure


def _calibration(scored: Sequence[Scored]) -> Figure:
    figure, axes = panels(len(scored), 2, 3.2)
    for axis, part in zip(axes, scored):
        curve = part.calibration
        assert curve is not None
        axis.plot([0, 1], [0, 1], ":", color=GREY)
        axis.vlines(curve.p_conscious, curve.ci_low, curve.ci_high, COLOURS[0], linewidth=1)
        axis.plot(curve.p_conscious, curve.conscious, "o-", markersize=4)
        axis.set(title=literal(part.name, 44), xlabel="p_conscious", ylabel="share that was conscious")
    return figure


def _ranges(scored: Sequence[Scored]) -> pd.DataFrame:
    return pd.DataFrame(
        {"": part.name, "BIS": name.replace("_", "-")}
        | {metric: part.cell(f"{metric}_bis_{name}") for metric in ("mae", "bias", "pearson_r")}
        for part in scored
        for name in BIS_RANGES
        if part.cell(f"mae_bis_{name}")
    )


def _gain(part: Scored, baseline: str, pk: str) -> dict[str, str]:
    """Nothing if each patient has one state only."""
    measure, model = each_patient(part.scores, baseline).align(each_patient(part.scores, pk), "inner")
    if not len(model):
        return {}
    *gain, p_value = paired_difference(measure.to_numpy(), model.to_numpy())
    return {"the model's gain": with_interval(*gain), "p": f"{p_value:.2g}" if np.isfinite(p_value) else ""}


def _rankings(scored: Sequence[Scored]) -> pd.DataFrame:
    lines = []
    for part in scored:
        pk = ranking_of(part.kind) or ""
        lines.append(
            {
                "": part.name,
                "indicator": "the model",
                _PK: part.cell(pk),
                "standard error": part.cell("pk_se"),
            }
        )
        for name, words in MEASURES.items():
            if not (cell := part.cell(f"baseline_pk_{name}")):
                continue
            direction = part.overall.value.get(f"direction_{name}")
            line = {"": part.name, "indicator": words, _PK: cell}
            line["as the label rises, it"] = {1: "rises", -1: "falls"}.get(direction, "")
            lines.append(line | _gain(part, f"baseline_pk_{name}", pk))
    return pd.DataFrame(lines).fillna("")


def _shown(
    title: str, text: str, figures: Mapping[str, Figure] | None = None, **tables: pd.DataFrame
) -> Section:
    """A section whose tables are not saved as files, as they only restate metrics.csv."""
    return Section(title, text, dict(figures or {}), tables, saves_tables=False)


def statistics(everything: Sequence[Scored]) -> list[Section]:
    sections = []
    if scored := [part for part in _having("loa_low", everything) if part.pairs is not None]:
        text = (
            "The bias over all scored rows, and the limits within which 95% of the differences lie, allowing for "
            "repeated measures (Bland and Altman 2007). Bands are their intervals."
        )
        sections.append(
            _shown(
                "Bias and limits of agreement", text, {"bland_altman": _bland_altman(scored[:_MAX_PANELS])}
            )
        )
    if len(ranges := _ranges(everything)):
        sections.append(
            _shown("Error by range of BIS", "A pooled score hides how each range does.", ranges=ranges)
        )
    if scored := [part for part in everything if part.cell(ranking_of(part.kind) or "")]:
        text = (
            "Pk is the chance of ranking two rows as their labels do; with two states it is the AUC. Each single "
            f"measure is taken in its own direction, and is averaged over the last {SMOOTHING_S} s, with "
            "nothing fitted. The gain is the mean difference of Pk within a patient, and p is from Wilcoxon's "
            "signed-rank test."
        )
        sections.append(_shown("Pk, against single measures", text, pk=_rankings(scored)))
    if scored := [part for part in _having("brier", everything) if part.calibration is not None]:
        text = (
            "On the diagonal, a probability means what it says. Bars are intervals over patients. For the index, rows "
            "count where BIS is clearly high or low, or the state is given."
        )
        sections.append(
            _shown("Calibration of p_conscious", text, {"reliability": _calibration(scored[:_MAX_PANELS])})
        )
    if scored := _having("n_alarms", everything):
        table = pd.DataFrame({"": _ALARMS.values()} | {part.name: map(part.cell, _ALARMS) for part in scored})
        text = "Every onset is of one kind. An interval is the wider of the resampled and the exact part."
        sections.append(_shown("Alarms", text, alarms=table))
    return sections
