"""Moca et al., Fig. 4: predicted depth just before and just after each kind of event."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.errors import InputError
from doa_torch.evaluation.assessment import Assessment, strictest
from doa_torch.report.drawing import legend_above, literal, panels
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results

_MAX_DRAWN = 12


def _depths_beside_events(assessment: Assessment, ignore: list[str]) -> pd.DataFrame:
    """A row for each event and each side of it on which a segment was tested."""
    cohort = assessment.cohort
    length_s = assessment.own_windows.recipe.length_s
    tested = assessment.tested
    depth = assessment.predictions.prediction.to_numpy()
    lines = []
    for number, (case, survey) in enumerate(zip(cohort.cases, cohort.surveys)):
        rows = np.flatnonzero(tested.case == number)
        for onset_s, _, text in (event for event in survey.labels.events if event.text not in ignore):
            # The segment that holds the event belongs to neither side.
            for side, gap_s in (
                ("before", onset_s - tested.time_s[rows]),
                ("after", tested.time_s[rows] - length_s - onset_s),
            ):
                if len(near := np.flatnonzero((gap_s >= 0) & (gap_s < length_s))):
                    lines.append((text, case.subject, onset_s, side, depth[rows[near[gap_s[near].argmin()]]]))
    if not lines:
        raise InputError(
            "No annotated event lies next to a tested segment. Add events to the recordings or their label files."
        )
    return pd.DataFrame(lines, columns=["event", "subject", "time_s", "side", "depth"])


def _figure(each: pd.DataFrame, counts: pd.DataFrame) -> Figure:
    kinds = each.event.value_counts(sort=False).nlargest(_MAX_DRAWN).index
    figure, axes = panels(len(kinds), 3, 2.2)
    for axis, kind in zip(axes, kinds):
        for shift, side in ((-0.2, "before"), (0.2, "after")):
            heights = counts.loc[(kind, side)] if (kind, side) in counts.index else np.zeros(5)
            axis.bar(np.arange(1, 6) + shift, heights, 0.4, label=side)
        axis.set(title=literal(kind), xlabel="predicted depth class", ylabel="events", xticks=range(1, 6))
        axis.locator_params("y", integer=True)
    legend_above(figure)
    return figure


@saves(tables=["events"], figures=["events"])
def events(results: Results, job: Job, ignore: list[str]) -> list[Section]:
    assessment = strictest(results.assessments, "depth")
    each = _depths_beside_events(assessment, ignore)
    counts = pd.crosstab([each.event, each.side], each.depth).reindex(columns=range(1, 6), fill_value=0)
    table = (
        counts.add_prefix("class_")
        .assign(mean_depth=each.groupby(["event", "side"]).depth.mean())
        .reset_index()
    )
    text = (
        "As Fig. 4 of Moca et al.: the whole segments on either side of each event, as predicted under "
        f"{assessment.protocol}. 1 is too deep, and 5 awake."
    )
    return [
        Section(
            "Depth around events",
            text,
            {"events": _figure(each, counts)},
            {"events": table.sort_values(["event", "side"], ascending=[True, False])},
        )
    ]
