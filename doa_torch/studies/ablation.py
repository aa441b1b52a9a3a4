"""Moca et al., Figs. 2 and 3: S and A matrices, with and without the logarithm; members against ensembles."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.splits import validation_splits
from doa_torch.errors import require_choice
from doa_torch.io.labels import DEPTH_NAMES
from doa_torch.report.drawing import COLOURS, grid, legend_above
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.runs.job import MODEL_KEYS, Job
from doa_torch.runs.results import Results
from doa_torch.studies.trials import DEPTHS, Trial, Trials

_MATRICES = {"S": ("s", False), "log S": ("s", True), "A": ("a", False), "log A": ("a", True)}


def _validate(
    half: Trials, windows: LabelledWindows, changes: dict[str, Any], n_members: int, name: str
) -> float:
    """Accuracy on folds of patients inside the training half."""
    for key in changes:
        require_choice("each key of study.candidates", key, MODEL_KEYS)
    changes = changes | {"n_members": n_members, "keep": 1}
    splits = validation_splits(windows, [(half.train, half.test)])
    trials = [half.run(windows, f"{name}-{number}", split, **changes) for number, split in enumerate(splits)]
    return float(np.concatenate([trial.vote() == trial.target for trial in trials]).mean())


def _spread_figure(trials: dict[str, Trial], keep: float) -> Figure:
    figure, ((axis,),) = grid(1, 1, 3.6)
    for place, trial in enumerate(trials.values()):
        for shift, colour, label, members in (
            (-0.18, COLOURS[0], "all", slice(None)),
            (0.18, COLOURS[1], f"best {keep:.0%}", trial.ensemble.best),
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


def _matrices(trial: Trial, places: np.ndarray) -> np.ndarray:
    fold = trial.ensemble.fold
    return fold.table.take(fold.windows.positions[places])[:, : len(fold.table.pipeline.names)].cpu().numpy()


def _examples_figure(half: Trials, s_trial: Trial, a_trial: Trial) -> Figure:
    figure, axes = grid(2, 5, 4.2, sharey="row")
    train = half.train
    for depth, name, (top, bottom) in zip(DEPTHS, DEPTH_NAMES, axes.T):
        places = train[half.windows.rows.target[train] == depth]
        top.set_title(f"{depth}: {name}", fontsize=10)
        if len(places):
            s = _matrices(s_trial, places)
            a = _matrices(a_trial, places)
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


def _member_scores(name: str, trial: Trial) -> list[dict[str, Any]]:
    """A row for all of a trial's members, and one for the best."""
    lines = []
    for members, which in (("all", slice(None)), ("best", trial.ensemble.best)):
        single = trial.member_accuracies[which]
        miss = np.abs(trial.vote(which) - trial.target)
        lines.append(
            {
                "matrix": name,
                "members": members,
                "n_members": len(single),
                "single_median": np.median(single),
                "single_min": single.min(),
                "single_max": single.max(),
                "accuracy": (miss == 0).mean(),
                "within_one": (miss <= 1).mean(),
            }
        )
    return lines


@saves(tables=["ablation", "ablation_validation"], figures=["ablation", "example_matrices"])
def ablation(
    results: Results, job: Job, candidates: list[dict[str, Any]], n_validation_members: int
) -> list[Section]:
    half = Trials(results, job)
    candidates = candidates or [{}]
    trials = {}
    validated = []
    for name, (matrix, log) in _MATRICES.items():
        key = f"ablation-{matrix}-{log}"
        windows = half.with_tespar(matrix=matrix, log=log)
        scores = [
            _validate(half, windows, changes, n_validation_members, f"{key}-{number}")
            for number, changes in enumerate(candidates)
        ]
        best = int(np.argmax(scores))
        for number, (changes, accuracy) in enumerate(zip(candidates, scores)):
            settings = ", ".join(f"{setting}={value}" for setting, value in changes.items())
            validated.append((name, settings, accuracy, number == best))
        trials[name] = half.run(windows, key, **candidates[best])
    found = pd.DataFrame([line for name, trial in trials.items() for line in _member_scores(name, trial)])
    return [
        Section(
            "S and A matrices",
            "As Fig. 3 of Moca et al., on the test half. Boxes span the single members; marks are their votes. "
            "Members are ranked on training segments outside their own draw.",
            {"ablation": _spread_figure(trials, job.config["model"]["keep"])},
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
            {"example_matrices": _examples_figure(half, trials["log S"], trials["log A"])},
        ),
    ]
