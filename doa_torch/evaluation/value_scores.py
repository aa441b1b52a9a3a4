"""Scores of values and of the index, from each patient's sums."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from doa_torch.evaluation.patients import Patient, known_pairs
from doa_torch.evaluation.resampling import Scorer, Scores
from doa_torch.targets.outputs import Value

_COUNTED = (
    "hours",
    "recoveries",
    "episodes",
    "alarms",
    "true_alarms",
    "light_alarms",
    "false_alarms",
    "unscored_alarms",
)

BIS_RANGES = {
    "0_30": (0, 30),
    "30_40": (30, 40),
    "40_60": (40, 60),
    "60_80": (60, 80),
    "80_100": (80, np.inf),
}
_Z_95 = 1.96


def _sums(prediction: np.ndarray, target: np.ndarray, constant: float) -> dict[str, float]:
    x, y = known_pairs(prediction, target)
    errors = {
        "absolute": np.abs(x - y).sum(),
        "squared": (x - y) @ (x - y),
        "constant": np.abs(y - constant).sum(),
        "patients": len(x) > 0,
        "n_squared": len(x) ** 2,
        "between": (x - y).sum() ** 2 / max(1, len(x)),
    }
    # Centred, the moments lose no digits.
    x = x - constant
    y = y - constant
    return {
        "labels": len(target),
        "n": len(x),
        "x": x.sum(),
        "y": y.sum(),
        "xx": x @ x,
        "yy": y @ y,
        "xy": x @ y,
        **errors,
    }


def _weighted(sums: pd.DataFrame, weights: Any) -> Scores:
    return dict(zip(sums.columns, (weights @ sums.to_numpy(float)).T))


def _limits_of_agreement(total: Scores) -> Scores:
    """For repeated measures whose true value varies (Bland and Altman 2007), by an analysis of variance."""
    n = total["n"]
    k = total["patients"]
    bias = (total["x"] - total["y"]) / total["n"]
    within = np.where(n > k, (total["squared"] - total["between"]) / (n - k), 0)
    between = (total["between"] - n * bias**2) / (k - 1)
    rows_per_patient = (n**2 - total["n_squared"]) / ((k - 1) * n)
    of_patients = np.where(k > 1, ((between - within) / rows_per_patient).clip(0), 0)
    reach = _Z_95 * np.sqrt((within + of_patients).clip(0))
    return {"bias": bias, "loa_low": bias - reach, "loa_high": bias + reach}


def value_scores(
    output: Value, patients: list[Patient], span: tuple[float, float] = (-np.inf, np.inf)
) -> Scorer:
    """Over the rows whose label is at least the start of `span`, and under its end."""

    def within(patient: Patient, column: str) -> np.ndarray:
        target = patient["target"]
        return patient[column][(span[0] <= target) & (target < span[1])]

    labels = np.concatenate([within(patient, "target") for patient in patients])
    constant = float(np.median(labels, overwrite_input=True))
    sums = pd.DataFrame(
        [_sums(within(patient, "prediction"), within(patient, "target"), constant) for patient in patients]
    )

    def scores(weights: Any) -> Scores:
        total = _weighted(sums, weights)
        var_x = total["n"] * total["xx"] - total["x"] * total["x"]
        var_y = total["n"] * total["yy"] - total["y"] * total["y"]
        covariance = total["n"] * total["xy"] - total["x"] * total["y"]
        return {
            "mae": total["absolute"] / total["n"],
            "rmse": np.sqrt(total["squared"] / total["n"]),
            "pearson_r": covariance / np.sqrt(var_x * var_y),
            **({"coverage": total["n"] / total["labels"]} if output.continuous else {}),
            **_limits_of_agreement(total),
            "ccc": 2 * covariance / (var_x + var_y + (total["x"] - total["y"]) ** 2),  # Lin 1989
            "baseline_mae": total["constant"] / total["n"],
        }

    return scores


def _range_scores(output: Value, patients: list[Patient]) -> Scorer:
    """Pooled scores hide how the index does within the range that anaesthetists work in."""
    scorers = {name: value_scores(output, patients, span) for name, span in BIS_RANGES.items()}
    return lambda weights: {
        f"{metric}_bis_{name}": values
        for name, scorer in scorers.items()
        for metric, values in scorer(weights).items()
        if metric in ("mae", "bias", "pearson_r")
    }


def _alarm_scores(patients: list[Patient]) -> Scorer:
    counts = pd.DataFrame([patient.alarms for patient in patients])

    def scores(weights: Any) -> Scores:
        if counts.empty:
            return {}
        total = _weighted(counts, weights)
        return {
            "recoveries_alarmed": total["recoveries_caught"] / total["recoveries"],
            "episodes_alarmed": total["episodes_caught"] / total["episodes"],
            "mean_lead_s": total["lead_s"] / total["episodes_caught"],
            "alarms_per_hour": total["alarms"] / total["recorded_hours"],
            "alarm_predictive_value": total["true_alarms"] / (total["alarms"] - total["unscored_alarms"]),
            "false_alarms_per_hour": total["false_alarms"] / total["hours"],
            "deep_time_in_alarm": total["deep_in_alarm"] / total["deep"],
            "time_in_technical_alarm": total.get("in_technical_alarm", np.nan) / total["rows"],
            **{f"n_{name}": np.where(total["hours"] > 0, total[name], np.nan) for name in _COUNTED},
            "n_recorded_hours": np.where(total["hours"] > 0, total["recorded_hours"], np.nan),
        }

    return scores


def alarm_counts_of(scores: pd.DataFrame) -> pd.DataFrame | None:
    """By subject, the counts behind patients' rows of metrics.csv. Those that the scores do not tell are NaN."""
    given = scores.pivot_table("value", "subject", "metric")
    if "n_hours" not in given:
        return None
    shares = ["recoveries_alarmed", "episodes_alarmed", "mean_lead_s"]  # a patient with no episode has none
    given = given.reindex(columns=given.columns.union(shares)).fillna(0)
    counts = pd.DataFrame({name: given[f"n_{name}"] for name in _COUNTED})
    counts["recoveries_caught"] = (given.recoveries_alarmed * counts.recoveries).round()
    counts["episodes_caught"] = (given.episodes_alarmed * counts.episodes).round()
    counts["lead_s"] = given.mean_lead_s * counts.episodes_caught
    return counts.assign(**dict.fromkeys(("recorded_hours", "deep", "deep_in_alarm", "rows"), np.nan))


def index_scores(output: Value, patients: list[Patient]) -> Scorer:
    parts = [
        value_scores(output, patients),
        _range_scores(output, patients),
        _state_scores(patients),
        _alarm_scores(patients),
    ]
    if "uncertain" in patients[0]:
        parts.append(_uncertainty_scores(patients))
    return lambda weights: {name: values for part in parts for name, values in part(weights).items()}


def stated_states(patient: Patient) -> np.ndarray:
    """Whether the patient is conscious, on the rows that have no BIS, and else NaN."""
    return np.where(np.isnan(patient["target"]), patient["conscious"], np.nan)


def _state_counts(patient: Patient) -> dict[str, int]:
    state = stated_states(patient)
    awake = patient["prediction"][state == 1]
    asleep = patient["prediction"][state == 0]
    counts = {
        "awake": len(awake),
        "awake_shown": np.isfinite(awake).sum(),
        "awake_under_60": (awake < 60).sum(),
    }
    counts |= {"asleep": len(asleep), "asleep_shown": np.isfinite(asleep).sum()}
    return counts | {"asleep_over_60": (asleep > 60).sum(), "asleep_over_70": (asleep > 70).sum()}


def _state_scores(patients: list[Patient]) -> Scorer:
    """Both sides, for people whose state is stated, and who have no BIS."""
    sums = pd.DataFrame(map(_state_counts, patients))

    def scores(weights: Any) -> Scores:
        total = _weighted(sums, weights)
        return {
            "awake_under_60": total["awake_under_60"] / total["awake_shown"],
            "awake_coverage": total["awake_shown"] / total["awake"],
            "unconscious_over_60": total["asleep_over_60"] / total["asleep_shown"],
            "unconscious_over_70": total["asleep_over_70"] / total["asleep_shown"],
            "unconscious_coverage": total["asleep_shown"] / total["asleep"],
        }

    return scores


def _uncertainty_counts(patient: Patient) -> dict[str, int]:
    index = patient["prediction"]
    state = stated_states(patient)
    is_uncertain = patient["uncertain"] == 1
    is_sure = patient["uncertain"] == 0
    is_awake = (state == 1) & (is_sure | is_uncertain)
    is_asleep = (state == 0) & (is_sure | is_uncertain)
    return {
        "sure": is_sure.sum(),
        "uncertain": is_uncertain.sum(),
        "awake": is_awake.sum(),
        "awake_uncertain": (is_awake & is_uncertain).sum(),
        "awake_wrong": (is_awake & is_sure & (index < 60)).sum(),
        "asleep": is_asleep.sum(),
        "asleep_uncertain": (is_asleep & is_uncertain).sum(),
        "asleep_wrong": (is_asleep & is_sure & (index > 60)).sum(),
    }


def _uncertainty_scores(patients: list[Patient]) -> Scorer:
    """Shares of the readings. Those on the wrong side of 60 that are not marked uncertain are the dangerous ones."""
    sums = pd.DataFrame(map(_uncertainty_counts, patients))

    def scores(weights: Any) -> Scores:
        total = _weighted(sums, weights)
        return {
            "uncertain": total["uncertain"] / (total["uncertain"] + total["sure"]),
            "awake_uncertain": total["awake_uncertain"] / total["awake"],
            "awake_under_60_not_uncertain": total["awake_wrong"] / total["awake"],
            "unconscious_uncertain": total["asleep_uncertain"] / total["asleep"],
            "unconscious_over_60_not_uncertain": total["asleep_wrong"] / total["asleep"],
        }

    return scores


def indicator_scores(output: Value, patients: list[Patient]) -> Scorer:
    """For a label on another scale, against which an error would mean nothing."""
    of_values = value_scores(output, patients)
    return lambda weights: {
        name: values for name, values in of_values(weights).items() if name in ("pearson_r", "coverage")
    }


def exact_intervals(overall: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    """Clopper and Pearson's for shares, and Garwood's for the rate. Resampling cannot see past 15 of 15, or none."""
    if not overall.get("n_hours", 0) > 0:
        return {}
    n_scored = overall["n_alarms"] - overall["n_unscored_alarms"]
    found = {}
    for metric, n in (
        ("recoveries_alarmed", overall["n_recoveries"]),
        ("episodes_alarmed", overall["n_episodes"]),
        ("alarm_predictive_value", n_scored),
    ):
        if n > 0:
            found[metric] = tuple(scipy.stats.binomtest(round(overall[metric] * n), round(n)).proportion_ci())
    n_false = overall["n_false_alarms"]
    bounds = np.nan_to_num(scipy.stats.gamma.ppf((0.025, 0.975), (n_false, n_false + 1))) / overall["n_hours"]
    return found | {"false_alarms_per_hour": tuple(bounds)}
