"""The one comparison, behind `compare`, `doa-torch compare` and a sweep's summary."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.evaluation.headlines import BIS_CAVEAT, SIMULATED_CAVEAT, metric_title, with_interval
from doa_torch.io.output_gate import LATEX, MARKDOWN, PAGE, TABLE, require_output
from doa_torch.report.compare_figure import Panel, comparison_figure
from doa_torch.report.page import write_page
from doa_torch.report.section import Section
from doa_torch.report.text_tables import as_latex, as_markdown, as_plain_text
from doa_torch.runs.comparing import statistics
from doa_torch.runs.comparing.caveats import caveats
from doa_torch.runs.comparing.contests import scored_contests
from doa_torch.runs.comparing.rivals import Models, as_models, differing, require_seeds, settings_of
from doa_torch.runs.comparing.wording import LEGEND, Standing, p_cell, score_cell, table_of
from doa_torch.runs.provenance import rests_on_bis
from doa_torch.runs.table_results import Run, as_results
from doa_torch.storage import write_csv, write_text

ENDINGS = (*MARKDOWN, *LATEX, *TABLE, *PAGE)
_KEYS = ["model", "protocol", "task", "metric"]


class Comparison:
    """Models by their scores, and their differences from the first. `compare` makes it, and `print` shows it.

    Attributes:
        scores: A DataFrame of model, protocol, task, metric, value, sd, ci_low, ci_high, n_seeds, n_subjects and
            n_rows. `value` and `sd` are the mean and the deviation over seeds, and the interval is over patients.
        differences: A DataFrame of model, minus, protocol, task, metric, difference, ci_low, ci_high, p_value and
            p_holm. All its rows are one family for Holm's correction.

    Example:
        >>> from doa_torch import datasets, score
        >>> cases = datasets.Simulated(2, duration_s=600, sfreq=125, channels=["Fp1"])
        >>> table = pd.DataFrame({"recording": "sim01", "time_s": range(600)})
        >>> runs = {f"always {bis}": score(table.assign(prediction=bis), cases[:1]) for bis in (50, 60)}
        >>> compare(runs).differences[["model", "minus", "metric"]].head(1)
               model      minus metric
        0  always 60  always 50    mae
    """

    def __init__(self, models: Models) -> None:
        """@private"""
        records = {name: [run.record for run in seeds] for name, seeds in models.items()}
        every_record = [record for seeds in records.values() for record in seeds]
        self.contests = scored_contests(models)
        scores = statistics.pooled_scores(self.contests)
        differences = statistics.pooled_differences(self.contests)
        self.scores = scores[statistics.SCORE_COLUMNS]
        self.differences = differences[statistics.DIFFERENCE_COLUMNS]
        standings = (
            Standing(contest, scores[scores.contest == number], differences[differences.contest == number])
            for number, contest in enumerate(self.contests)
        )
        self._standings = [standing for standing in standings if len(standing.scores)]
        self._tables = list(map(table_of, self._standings))
        self._settings = differing([settings_of(seeds[0]) for seeds in models.values()]).set_axis(
            list(models)
        )
        n_tests = int(differences.p_value.count())
        self._legend = LEGEND.format(n_tests=n_tests)
        self.simulated = any(record.get("simulated") for record in every_record)
        self._of_labels = [BIS_CAVEAT] if any(map(rests_on_bis, every_record)) else []
        self.notices = [notice for record in every_record for notice in record.get("notices", ())]
        self.caveats = caveats(records, self.contests, n_tests)

    def _notes(self, with_caveats: bool = True) -> list[str]:
        simulated = [SIMULATED_CAVEAT] if self.simulated else []
        warnings = [f"Warning: {text}" for text in self.caveats if with_caveats]
        return [self._legend, *simulated, *self._of_labels, *warnings]

    def text(self, with_caveats: bool) -> str:
        """@private For a terminal, which may have shown the caveats as notices."""
        return as_plain_text(self._tables, self._notes(with_caveats))

    def __repr__(self) -> str:
        return self.text(with_caveats=True)

    def as_one_table(self) -> pd.DataFrame:
        """@private The scores, with each one's difference beside it."""
        names = {"ci_low": "difference_ci_low", "ci_high": "difference_ci_high"}
        table = self.scores.merge(self.differences.rename(columns=names), "left", _KEYS)
        scored = {
            (model, *seeds[0].part.key): max(entry.n_rows for entry in seeds)
            for contest in self.contests
            for model, seeds in contest.by_model.items()
        }
        n_scored = [scored[key] for key in zip(table.model, table.task, table.protocol)]
        table.insert(len(self.scores.columns), "n_rows_lost", n_scored - table.n_rows)
        return table.assign(simulated=self.simulated)

    @property
    def facts(self) -> list[str]:
        """@private For the top of a page."""
        return [*self._of_labels, *(f"Warning: {text}" for text in self.caveats)]

    def sections(self, figure_name: str) -> list[Section]:
        """@private Of a page."""
        sections = [
            Section(standing.title, f"{table.conclusion} {table.caption}", tables={"scores": table.cells})
            for standing, table in zip(self._standings, self._tables)
        ]
        if self._standings:
            figure = comparison_figure(list(map(_panel, self._standings)))
            text = f"{self._legend} A bar is such an interval, and a small dot is one seed or one patient."
            sections.append(Section("Paired differences", text, {figure_name: figure}))
            sections.append(Section("Every score", tables={"every_score": _every_score(self.as_one_table())}))
        if self._settings.shape[1]:
            sections.append(
                Section("What differs", tables={"settings": self._settings.T.reset_index(names="Key")})
            )
        for section in sections:
            section.saves_tables = False
        return sections

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, with what is established and the warnings. A CSV file has the numbers alone.

        Args:
            path: It ends in .md, .tex, .csv or .html. The LaTeX needs the packages booktabs and graphicx.
        """
        path = Path(path).expanduser()
        if path.suffix.lower() not in ENDINGS:
            raise InputError(
                f"{path} names no format of a comparison. End the name in .md, .tex, .csv or .html."
            )
        require_output("path", path, (), ENDINGS)
        self.write(path)

    def write(self, path: Path) -> None:
        """@private Any other ending gets the page."""
        ending = path.suffix.lower()
        if ending in TABLE:
            write_csv(path, self.as_one_table())
        elif ending in MARKDOWN:
            write_text(path, as_markdown(self._tables, self._notes()))
        elif ending in LATEX:
            write_text(path, as_latex(self._tables, self._notes()))
        else:
            sections = self.sections("comparison")
            write_page(
                path,
                "Models side by side",
                self.facts,
                sections,
                self.notices,
                simulated=self.simulated,
                save_parts=False,
            )


def _panel(standing: Standing) -> Panel:
    metric = standing.metrics[0]
    by_model = standing.contest.by_model
    of_seeds = {}
    of_patients = {}
    reference = statistics.of_each_patient(next(iter(by_model.values())), metric)
    for model, seeds in by_model.items():
        overall = pd.concat([entry.scores[entry.scores.subject == ""] for entry in seeds])
        of_seeds[model] = overall.value[overall.metric == metric].to_numpy()
        of_patients[model] = (statistics.of_each_patient(seeds, metric) - reference).dropna().to_numpy()
    scores = standing.scores[standing.scores.metric == metric].set_index("model")
    return Panel(standing.title, metric, scores, standing.deciding, of_seeds, of_patients)


def _every_score(table: pd.DataFrame) -> pd.DataFrame:
    differences = zip(table.difference, table.difference_ci_low, table.difference_ci_high)
    return pd.DataFrame(
        {
            "Target": table.task,
            "Protocol": table.protocol,
            "Model": table.model,
            "Score": table.metric.map(metric_title),
            "Value": list(map(score_cell, table.value, table.sd, table.ci_low, table.ci_high)),
            "Difference": ["" if pd.isna(row[0]) else with_interval(*row) for row in differences],
            "p": table.p_holm.map(p_cell),
        }
    )


def _models(runs: Mapping[str, Run | Sequence[Run]] | Sequence[Run]) -> Models:
    if not isinstance(runs, Mapping | list | tuple) or not runs:
        raise InputError(
            "runs must be a dict of names and runs, or a list of runs. A run is Results or its folder."
        )
    if not isinstance(runs, Mapping):
        return as_models([as_results(run, "Each of runs") for run in runs])
    models = {}
    for name, given in runs.items():
        seeds: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
        if not seeds:
            raise InputError(f"runs[{name!r}] is empty. Give it a run for each seed.")
        models[str(name)] = [as_results(run, f"runs[{name!r}]") for run in seeds]
        require_seeds(str(name), models[str(name)])
    return models


def compare(runs: Mapping[str, Run | Sequence[Run]] | Sequence[Run]) -> Comparison:
    """Score models on the rows that all of them have scored, and test their differences from the first.

    This is what `doa-torch compare` and a sweep's summary call. Runs that test unseen patients are compared together,
    whatever their protocol is called. Whatever weakens the comparison brings a `Notice`.

    Args:
        runs: By each model's name, its run, or a list of runs with different seeds. A run is `Results`, or its folder.
            In a plain list, runs that differ only in their seed are one model, which is named by its settings.

    Returns:
        The scores and the differences. Print it, or save it as Markdown, LaTeX, CSV or a page.

    Example:
        >>> from doa_torch import EEGDataModule, cross_validate, datasets, protocols
        >>> from sklearn.linear_model import Ridge
        >>> cases = datasets.Simulated(3, duration_s=600, sfreq=125, channels=["Fp1"])
        >>> data = EEGDataModule(cases, "index", features=["pe"])
        >>> runs = {f"alpha={a}": cross_validate(Ridge(a), data, protocols.CrossSubject()) for a in (0.01, 10)}
        >>> compare(runs).scores.query("metric == 'mae'").model.tolist()
        ['alpha=0.01', 'alpha=10']
    """
    comparison = Comparison(_models(runs))
    for text in comparison.caveats:
        notify(text)
    return comparison
