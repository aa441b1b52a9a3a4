"""Moca et al., Figs. 2 and 3: S and A matrices, with and without the logarithm; members against ensembles."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.data.labels import DEPTH_NAMES
from doa_torch.errors import require_choice
from doa_torch.protocols.results import Results
from doa_torch.protocols.splitters import validation_splits
from doa_torch.report.drawing import COLOURS, grid, legend_above
from doa_torch.report.section import Section
from doa_torch.studies.bench import Bench, Trial
from doa_torch.training.table import Table


def _validate(bench: Bench, table: Table, changes: dict[str, Any], n_members: int, name: str) -> float:
    """Accuracy on folds of patients inside the training half."""
    for key in changes:
        require_choice("each key of study.candidates", key, asdict(bench.results.settings))
    settings = replace(replace(bench.results.settings, **changes), n_members=n_members, keep=1)
    folds = validation_splits([bench.split], bench.rows)
    predictions = bench.lab.evaluate(table, "depth", bench.rows, folds, settings, name).predictions
    return float((predictions.prediction - 1 == bench.rows.target[predictions.row]).mean())


def _spread_figure(trials: dict[str, Trial], keep: float) -> Figure:
    figure, ((axis,),) = grid(1, 1, 3.6)
    for place, trial in enumerate(trials.values()):
        for shift, colour, label, members in (
            (-0.18, COLOURS[0], "all", slice(None)),
            (0.18, COLOURS[1], f"best {keep:.0%}", trial.learner.best),
        ):
            line = {"color": colour}
            axis.boxplot(
                trial.member_accuracies[members],
                positions=[place + shift],
                widths=0.26,
                whis=(0, 100),
                boxprops=line,
                whiskerprops=line,
                capprops=line,
                medianprops=line,
            )
            axis.plot(
                place + shift,
                (trial.vote(members) == trial.target).mean(),
                "D" if shift < 0 else "o",
                color=colour,
                label=f"ensemble of {label}",
            )
    axis.set_xticks(range(len(trials)), trials)
    axis.set_ylabel("accuracy (share)")
    legend_above(figure)
    return figure


def _examples_figure(bench: Bench, s_trial: Trial, a_trial: Trial) -> Figure:
    figure, axes = grid(2, 5, 4.2, sharey="row")
    train = bench.rows[bench.split.train]
    for number, (top, bottom) in enumerate(axes.T):
        own = train[np.flatnonzero(train.target == number)]
        top.set_title(f"{number + 1}: {DEPTH_NAMES[number]}", fontsize=10)
        if len(own):
            s, a = (
                t.learner.source.take(own.case, own.window)[:, : len(t.learner.table.features.names)].numpy()
                for t in (s_trial, a_trial)
            )
            typical = np.abs(s - s.mean(0)).sum(1).argmin()
            top.bar(range(s.shape[1]), s[typical], width=1)
            bottom.imshow(
                a[typical].reshape(s.shape[1], -1),
                origin="lower",
                cmap="cividis",
                vmin=0,
                vmax=1,
                interpolation="nearest",
            )
        top.set_xlabel("symbol")
        bottom.set_xlabel("later symbol")
    axes[0, 0].set_ylabel("log S (of its maximum)")
    axes[1, 0].set_ylabel("log A: earlier symbol")
    return figure


def ablation(results: Results, candidates: list[dict[str, Any]], n_validation_members: int) -> list[Section]:
    bench, trials, validated, lines = Bench(results), {}, [], []
    for matrix, log in (("s", False), ("s", True), ("a", False), ("a", True)):
        name, key = f"{'log ' * log}{matrix.upper()}", f"ablation-{matrix}-{log}"
        table = bench.table(features={"tespar": bench.tespar | {"matrix": matrix, "log": log}})
        scores = [
            _validate(bench, table, changes, n_validation_members, f"{key}-{n}")
            for n, changes in enumerate(candidates or [{}])
        ]
        best = int(np.argmax(scores))
        for number, (changes, accuracy) in enumerate(zip(candidates or [{}], scores)):
            validated.append(
                (name, ", ".join(f"{k}={v}" for k, v in changes.items()), accuracy, number == best)
            )
        trial = trials[name] = bench.trial(
            table, replace(results.settings, **(candidates or [{}])[best]), key
        )
        for members, which in (("all", slice(None)), ("best", trial.learner.best)):
            single, miss = trial.member_accuracies[which], np.abs(trial.vote(which) - trial.target)
            lines.append(
                (
                    name,
                    members,
                    len(single),
                    np.median(single),
                    single.min(),
                    single.max(),
                    (miss == 0).mean(),
                    (miss <= 1).mean(),
                )
            )
    found = pd.DataFrame(
        lines,
        columns=[
            "matrix",
            "members",
            "n_members",
            "single_median",
            "single_min",
            "single_max",
            "accuracy",
            "within_one",
        ],
    )
    return [
        Section(
            "S and A matrices",
            "As Fig. 3 of Moca et al., on the test half. Boxes span the single members; marks are their votes. "
            "Members are ranked on training segments outside their own draw.",
            {"ablation": _spread_figure(trials, results.settings.keep)},
            {"ablation": found},
        ),
        Section(
            "How the settings were chosen",
            "By four folds of patients inside the training half. The test half took no part.",
            tables={
                "ablation_validation": pd.DataFrame(
                    validated, columns=["matrix", "settings", "validation_accuracy", "chosen"]
                )
            },
        ),
        Section(
            "Example matrices",
            "As Fig. 2 of Moca et al.: the training segment nearest its class's mean. Yellow is frequent.",
            {"example_matrices": _examples_figure(bench, trials["log S"], trials["log A"])},
        ),
    ]
