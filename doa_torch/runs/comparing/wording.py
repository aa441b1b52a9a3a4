"""One contest in words: its table as a paper would print it, and a sentence on what is established."""

from typing import NamedTuple

import pandas as pd

from doa_torch.evaluation.headlines import is_error, metric_name, metric_title, with_interval
from doa_torch.report.text_tables import TextTable
from doa_torch.runs.comparing.caveats import LEVEL
from doa_torch.runs.comparing.contests import Contest

_MOST_SCORES = 3  # in a table that must fit a page
LEGEND = (
    "A score is the mean ± its standard deviation over seeds, and brackets are 95% intervals from resampling patients. "
    "A difference is the mean over patients, each of whom counts the same, so it need not equal that of two scores. "
    "p is from Wilcoxon's signed-rank test, with Holm's correction for all {n_tests} test(s) of this comparison."
)


class Standing(NamedTuple):
    """A contest, with its rows of the comparison's scores and differences."""

    contest: Contest
    scores: pd.DataFrame
    differences: pd.DataFrame

    @property
    def title(self) -> str:
        return f"{self.contest.task}, {self.contest.title}"

    @property
    def metrics(self) -> list[str]:
        """Those that most models have come first. The very first decides."""
        return list(
            self.scores.groupby("metric", sort=False).size().sort_values(ascending=False, kind="stable").index
        )

    @property
    def deciding(self) -> pd.DataFrame:
        """The differences in that score, by model."""
        return self.differences[self.differences.metric == self.metrics[0]].set_index("model")


def score_cell(value: float, sd: float, low: float, high: float) -> str:
    text, space, interval = with_interval(value, low, high).partition(" ")
    if pd.notna(sd):
        text += f" ± {sd:.{len(text.partition('.')[2])}f}"
    return text + space + interval


def p_cell(p_value: float) -> str:
    if pd.isna(p_value):
        return ""
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def conclusion(standing: Standing) -> str:
    """A difference is established if it passes the corrected test, and its interval leaves out zero."""
    tests = standing.deciding
    if tests.empty:
        return "No difference was tested."
    metric = standing.metrics[0]
    reference = tests.minus.iloc[0]
    is_established = (tests.p_holm < LEVEL) & (tests.ci_low * tests.ci_high > 0)
    is_better = (tests.difference < 0) == is_error(metric)
    clauses = []
    for word, which in (("better", is_established & is_better), ("worse", is_established & ~is_better)):
        if names := list(tests.index[which]):
            clauses.append(f"{_listed(names)} {'is' if len(names) == 1 else 'are'} {word} than {reference}")
    if names := list(tests.index[~is_established]):
        clauses.append(
            f"no difference from {reference} is established for {_listed(names)}, which does not make them equal"
        )
    sentence = f"In {metric_name(metric)}, {'; '.join(clauses)}."
    if len(tests) > 1:
        sentence += f" Only differences from {reference} were tested."
    return sentence


def table_of(standing: Standing) -> TextTable:
    contest = standing.contest
    metrics = standing.metrics[:_MOST_SCORES]
    tests = standing.deciding
    scores = standing.scores.set_index(["model", "metric"])
    lines = []
    for model, seeds in contest.by_model.items():
        line = {"Model": model, "Seeds": str(len(seeds))}
        for metric in metrics:
            if (model, metric) in scores.index:
                cell = score_cell(*scores.loc[(model, metric), ["value", "sd", "ci_low", "ci_high"]])
                line[metric_title(metric)] = cell
        if model in tests.index:
            line["Difference"] = with_interval(*tests.loc[model, ["difference", "ci_low", "ci_high"]])
            line["p"] = p_cell(tests.p_holm[model])
        if contest.n_common:
            line["Rows lost"] = f"{max(entry.n_rows for entry in seeds) - contest.n_common:,}"
        lines.append(line)
    columns = ["Model", "Seeds", *map(metric_title, metrics), *["Difference", "p"] * (len(tests) > 0)]
    cells = pd.DataFrame(lines, columns=columns + ["Rows lost"] * (contest.n_common > 0)).fillna("")
    caption = (
        f"{standing.title}: {standing.scores.n_subjects[standing.scores.metric == metrics[0]].max()} patients"
    )
    if contest.n_common:
        caption += f" and {contest.n_common:,} rows"
    if len(tests):
        caption += f". The difference is in {metric_name(metrics[0])}, minus {tests.minus.iloc[0]}"
    return TextTable(f"{caption}.", cells, conclusion(standing))
