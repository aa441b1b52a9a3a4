"""The scores that are shown first, and how they are set side by side."""

from collections.abc import Collection, Mapping

import pandas as pd

from doa_torch.evaluation.resampling import FEW_PATIENTS

HEADLINES = {  # for each kind of output
    "consciousness": ("balanced_accuracy", "sensitivity", "specificity", "auc"),
    "classes": ("balanced_accuracy", "accuracy"),
    "ordinal": ("accuracy", "within_one", "balanced_accuracy", "pk"),
    "value": ("mae", "rmse", "pearson_r", "pk"),
    "index": (
        "mae",
        "pearson_r",
        "pk",
        "coverage",
        "unconscious_over_60",
        "awake_under_60",
        "unconscious_coverage",
        "awake_coverage",
        "auc",
        "recoveries_alarmed",
        "false_alarms_per_hour",
    ),
    "indicator": ("pk", "pearson_r", "coverage"),
}
# Shown after the headlines. Not every index has them, so runs are not compared by them.
UNCERTAINTY = (
    *("uncertain", "unconscious_uncertain", "awake_uncertain"),
    *("unconscious_over_60_not_uncertain", "awake_under_60_not_uncertain"),
)
AGREEMENT = ("bias", "loa_low", "loa_high", "ccc", "brier")  # shown in reports, where an output has them
_WORDS = {
    "mae": "mean absolute error",
    "rmse": "root mean square error",
    "pearson_r": "Pearson r",
    "pk": "Pk",
    "auc": "AUC",
    "within_one": "accuracy within one class",
    "brier": "Brier score",
    "ccc": "concordance",
    "loa_low": "lower limit of agreement",
    "loa_high": "upper limit of agreement",
    "unconscious_over_60": "share over 60 while unconscious",
    "awake_under_60": "share under 60 while awake",
    "unconscious_coverage": "coverage while unconscious",
    "awake_coverage": "coverage while awake",
    "uncertain": "share of readings that are uncertain",
    "unconscious_uncertain": "share uncertain while unconscious",
    "awake_uncertain": "share uncertain while awake",
    "unconscious_over_60_not_uncertain": "share over 60 while unconscious, and not marked uncertain",
    "awake_under_60_not_uncertain": "share under 60 while awake, and not marked uncertain",
    "recoveries_alarmed": "share of recoveries caught",
    "baseline_chance": "chance (balanced accuracy)",
    "baseline_majority": "majority class (accuracy)",
    "baseline_within_one": "best single guess (accuracy within one class)",
    "baseline_mae": "a constant (mean absolute error)",
}
BIS_CAVEAT = "Labels come from BIS, which is a monitor's output and not a patient's response."
SIMULATED_CAVEAT = "Simulated EEG: these scores say nothing about real patients."


def is_error(metric: str) -> bool:
    return metric in ("mae", "rmse", "false_alarms_per_hour", "awake_under_60", "unconscious_over_60")


def metric_name(metric: str) -> str:
    """Within a sentence."""
    return _WORDS.get(metric, metric.replace("_", " "))


def metric_title(metric: str) -> str:
    """Over a column."""
    if metric in ("mae", "rmse"):
        return metric.upper()
    words = metric_name(metric)
    return words[0].upper() + words[1:]


def axis_name(metric: str) -> str:
    if metric in ("mae", "rmse"):
        return "mean error (the labels' unit)"
    words = metric_name(metric)
    return words if "share" in words else f"{words} (share)"


def with_interval(value: float, low: float, high: float) -> str:
    digits = 2 if abs(value) > 1 else 3
    text = f"{value:.{digits}f}"
    if pd.notna(low) and low < high:
        text += f" [{low:.{digits}f}, {high:.{digits}f}]"
    return text


def _cells_by_protocol(scores: pd.DataFrame, metric: str) -> dict[str, str]:
    rows = scores[scores.metric == metric].itertuples()
    return {row.protocol: with_interval(row.value, row.ci_low, row.ci_high) for row in rows}


def few_patients_caveat(metrics: pd.DataFrame) -> str:
    """Empty if enough patients were scored."""
    counts = of_patients(metrics).groupby(["protocol", "task"]).subject.nunique()
    if counts.empty or counts.min() >= FEW_PATIENTS:
        return ""
    return f"Only {counts.min()} patient(s) were scored, too few to trust an interval."


def headline_table(
    metrics: pd.DataFrame, kinds: Mapping[str, str], in_full: bool = False, added: Collection[str] = ()
) -> pd.DataFrame:
    """The rows of metrics.csv -> a row for each task and headline score, and a column for each protocol.

    `added` names the user's own metrics.
    """
    overall = metrics[metrics.subject == ""]
    lines = []
    for task, scores in overall.groupby("task", sort=False):
        shown = [*HEADLINES[kinds[str(task)]], *UNCERTAINTY, *added]
        if in_full:
            shown += AGREEMENT
            shown += [
                name for name in scores.metric.unique() if name.startswith("baseline") and "_pk_" not in name
            ]
        for metric in dict.fromkeys(shown):
            if cells := _cells_by_protocol(scores, metric):
                lines.append({"task": task, "metric": metric, **cells})
    return pd.DataFrame(lines).fillna("")


def of_patients(scores: pd.DataFrame) -> pd.DataFrame:
    """The rows of metrics.csv that belong to one patient each."""
    named = scores[scores.subject != ""]
    if "group" in named:
        return named[named.group == ""]
    return named
