"""Every run scored on the rows that all its rivals have scored too, with one run's predictions in memory at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_torch.evaluation.common_rows import RowSet, scored_rows
from doa_torch.evaluation.headlines import HEADLINES, of_patients
from doa_torch.evaluation.parts import VALIDATION, Part, strictest_part
from doa_torch.evaluation.resampling import Scores
from doa_torch.evaluation.rescoring import rescored
from doa_torch.runs.comparing.rivals import Models
from doa_torch.runs.results import Results, subjects_by_split
from doa_torch.runs.stored_tables import PREDICTION_COLUMNS, PREDICTIONS_FILE
from doa_torch.targets.outputs import Kind

_UNSEEN = "unseen patients"
_OF_ALL_ROWS = "coverage"  # on the rows in common it would always be 1


@dataclass(eq=False)
class Entry:
    """One run's part in a contest.

    Attributes:
        scores: As in metrics.csv. Those in `resampled` are of the rows in common, and the others the run's own.
        n_rows: How many distinct rows the run has scored.
        folds: The test subjects of each.
        resampled: The overall scores for each resample of the patients.
        has_other_labels: Whether it labels any row in common otherwise than the first run does.
    """

    model: str
    run: Results
    part: Part
    scores: pd.DataFrame
    n_rows: int = 0
    folds: frozenset[frozenset[str]] = frozenset()
    resampled: Scores = field(default_factory=dict)
    has_other_labels: bool = False

    @property
    def patients(self) -> frozenset[str]:
        """Those behind its first score. Coverage and alarms may rest on more."""
        named = of_patients(self.scores)
        metric = next((name for name in self.part.headlines if (named.metric == name).any()), "")
        return frozenset(named.subject[named.metric == metric])


@dataclass(eq=False)
class Contest:
    """The runs that have one target, and test it alike. `common` has the rows that all of them have scored."""

    task: str
    title: str
    entries: list[Entry] = field(default_factory=list)
    common: RowSet | None = None

    @property
    def n_common(self) -> int:
        return len(self.common or ())

    @property
    def by_model(self) -> dict[str, list[Entry]]:
        models: dict[str, list[Entry]] = {}
        for entry in self.entries:
            models.setdefault(entry.model, []).append(entry)
        return models

    def narrow(self, entry: Entry, rows: pd.DataFrame) -> None:
        """Keep only the rows that this run has scored too."""
        own, _ = RowSet.of(entry.part, rows, None if self.common is None else self.common.recordings)
        entry.n_rows = len(own)
        self.common = own if self.common is None else self.common[self.common.places_in(own) >= 0]

    def score(self, entry: Entry, rows: pd.DataFrame) -> None:
        """If there are no rows in common, each run stays with its own."""
        if self.common:
            own, place_of_row = RowSet.of(entry.part, rows, self.common.recordings)
            places = self.common.places_in(own)
            entry.has_other_labels = bool((own.labels[places] != self.common.labels).any())
            rows = rows[np.isin(place_of_row, places)]
        if rows.empty:
            return
        scoring = rescored(entry.part, rows, seed=0)
        found = scoring.table[scoring.table.metric != _OF_ALL_ROWS]
        entry.resampled = {
            name: values for name, values in scoring.resampled.items() if name in set(found.metric)
        }
        # Unless some run has lost rows, all keep their own scores. Stored ones are rounded, so the two never mix.
        if 0 < self.n_common < max(other.n_rows for other in self.entries):
            own_scores = entry.scores[~entry.scores.metric.isin([*found.metric, *_of_rows(entry.part)])]
            entry.scores = pd.concat([found, own_scores])


def _of_rows(part: Part) -> list[str]:
    """The scores that must be of the rows in common, or else be absent. The index's others are of whole recordings."""
    if part.kind in (Kind.monitored, Kind.indicator):
        return ["mae", "pearson_r", "pk"]
    return list(HEADLINES[part.kind])


def _tests_unseen(part: Part) -> bool:
    return part.is_on_unseen and not part.protocol.endswith(VALIDATION)


def _titles(parts_of_runs: list[list[Part]]) -> Iterator[dict[Part, str]]:
    """For one target, the contest of each run's parts. Unseen patients are one, whatever the protocol is called."""
    unseen = [list(filter(_tests_unseen, parts)) for parts in parts_of_runs]
    protocols = [{part.protocol for part in parts} for parts in unseen if parts]
    all_share_one = bool(protocols) and bool(set.intersection(*protocols))
    for parts, its_unseen in zip(parts_of_runs, unseen):
        titles = {part: part.protocol for part in parts}
        if its_unseen and not all_share_one:
            titles[strictest_part(its_unseen)] = _UNSEEN
        yield titles


def _contests(models: Models) -> list[Contest]:
    runs = [(name, run, run.parts, run.metrics) for name, seeds in models.items() for run in seeds]
    contests: dict[tuple[str, str], Contest] = {}
    for task in dict.fromkeys(part.task for _, _, parts, _ in runs for part in parts):
        titles = _titles([[part for part in parts if part.task == task] for _, _, parts, _ in runs])
        for (name, run, _, metrics), title_of in zip(runs, titles):
            for part, title in title_of.items():
                contest = contests.setdefault((task, title), Contest(task, title))
                contest.entries.append(Entry(name, run, part, _without_groups(part.rows_of(metrics))))
    return list(contests.values())


def _without_groups(scores: pd.DataFrame) -> pd.DataFrame:
    return scores[scores.group == ""].drop(columns="group") if "group" in scores else scores


class _Turn(NamedTuple):
    contest: Contest
    entry: Entry
    predictions: pd.DataFrame


def _turns(run: Results, contests: list[Contest]) -> Iterator[_Turn]:
    """A run whose predictions were deleted still has its scores."""
    is_deleted = run.folder and not (run.folder / PREDICTIONS_FILE).exists()
    predictions = (
        pd.DataFrame(columns=PREDICTION_COLUMNS) if is_deleted else run.predictions[PREDICTION_COLUMNS]
    )
    for contest in contests:
        for entry in contest.entries:
            if entry.run is run:
                yield _Turn(contest, entry, entry.part.rows_of(predictions))


def _narrow(run: Results, contests: list[Contest]) -> None:
    for contest, entry, predictions in _turns(run, contests):
        entry.folds = frozenset(map(frozenset, subjects_by_split(predictions).values()))
        contest.narrow(entry, scored_rows(predictions))


def _score(run: Results, contests: list[Contest]) -> None:
    for contest, entry, predictions in _turns(run, contests):
        contest.score(entry, scored_rows(predictions))


def scored_contests(models: Models) -> list[Contest]:
    """Each run is read twice: to find the rows in common, and to be scored on them."""
    contests = _contests(models)
    runs = list(dict.fromkeys(run for seeds in models.values() for run in seeds))
    for run in runs:
        _narrow(run, contests)
    for run in runs:
        _score(run, contests)
    return contests
