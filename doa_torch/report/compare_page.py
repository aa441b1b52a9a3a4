"""The page of `doa-torch compare`."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from doa_torch.evaluation.headlines import HEADLINES, axis_name, headline_table, with_interval
from doa_torch.report.drawing import COLOURS, GREY, literal, panels
from doa_torch.report.page import write_page
from doa_torch.report.section import Section

_MAX_PANELS = 12


def differences_table(paired: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "task": paired.task,
            "metric": paired.metric,
            "run": paired.run,
            "protocol": paired.protocol,
            "subjects": paired.n_subjects,
            "rows": paired.compared_on,
            "difference": [
                with_interval(*row) for row in zip(paired.difference, paired.ci_low, paired.ci_high)
            ],
            "p": ["" if pd.isna(p) else f"{p:.2g}" for p in paired.p_value],
        }
    )


def _figure(first: pd.DataFrame) -> Figure:
    figure, axes = panels(len(first), 2, 3.6)
    for axis, row in zip(axes, first.itertuples()):
        axis.plot(*row.values, "o", color=COLOURS[0], alpha=0.7)
        span = row.values.min(), row.values.max()
        axis.plot(span, span, ":", color=GREY)
        axis.set(xlabel=literal(row.reference, 40), ylabel=literal(row.run, 40))
        axis.set_title(f"{literal(row.task)}, {row.protocol}\n{axis_name(row.metric)}", fontsize=10)
    return figure


def write_compare_page(
    path: Path,
    runs: Mapping[str, pd.DataFrame],
    kinds: Mapping[str, str],
    paired: pd.DataFrame,
    statistics: list[Section],
    settings: pd.DataFrame,
    facts: list[str],
) -> None:
    scores = pd.concat(
        [metrics.assign(protocol=name + ", " + metrics.protocol) for name, metrics in runs.items()]
    )
    first = paired[paired.metric == paired.task.map(lambda task: HEADLINES[kinds[task]][0])].head(_MAX_PANELS)
    differences = Section("What differs", "Their configs are the same.")
    if len(settings):
        differences = Section("What differs", tables={"settings": settings})
    sections = [
        Section(
            "Scores",
            "Each run on its own subjects. Brackets are 95% intervals from resampling patients.",
            tables={"scores": headline_table(scores, kinds, in_full=True)},
        ),
        Section(
            "Paired differences",
            f"Each run less {next(iter(runs))}, as the mean over the subjects that both have scored. p is "
            "from Wilcoxon's signed-rank test, and is not corrected for the number of rows. Each dot is a subject.",
            {"paired": _figure(first)} if len(first) else {},
            {"differences": differences_table(paired)},
        ),
        *statistics,
        differences,
    ]
    simulated = any(metrics.simulated.any() for metrics in runs.values())
    write_page(path, "Runs side by side", facts, sections, simulated=simulated, save_parts=False)
