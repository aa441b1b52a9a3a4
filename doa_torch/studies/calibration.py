"""Moca et al.'s calibration: accuracy against the size of the alphabet and of the network."""

import numpy as np
import pandas as pd

from doa_torch.pipeline.specs import Spec
from doa_torch.report.drawing import grid
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results
from doa_torch.studies.trials import Trials


@saves(tables=["calibration"], figures=["calibration"])
def calibration(
    results: Results,
    job: Job,
    n_symbols: list[int],
    hidden: list[list[int]],
    n_networks: int,
    matrix: str = "a",
) -> list[Section]:
    half = Trials(results, job)
    lines = []
    trials: list[tuple[str, str, Spec, Spec]] = [
        ("hidden", "-".join(map(str, np.atleast_1d(units))), {}, {"hidden": units}) for units in hidden
    ]
    trials += [("n_symbols", str(size), {"n_symbols": size}, {}) for size in n_symbols]
    for varied, value, layer, member in trials:
        windows = half.with_tespar(matrix=matrix, **layer)
        spec = job.config["model"]["member"] | member
        trial = half.run(windows, f"calibration-{varied}-{value}", n_members=n_networks, keep=1, member=spec)
        lines.append((varied, value, *np.quantile(trial.member_accuracies, (0.5, 0.25, 0.75))))
    found = pd.DataFrame(
        lines, columns=["varied", "setting", "median_accuracy", "lower_quartile", "upper_quartile"]
    )

    figure, axes = grid(1, 2, 3.2, sharey=True)
    for axis, (varied, label) in zip(
        axes.flat, (("n_symbols", "symbols in the alphabet"), ("hidden", "units in each hidden layer"))
    ):
        line = found[found.varied == varied]
        errors = [line.median_accuracy - line.lower_quartile, line.upper_quartile - line.median_accuracy]
        axis.errorbar(line.setting, line.median_accuracy, errors, fmt="o")
        axis.set(xlabel=label, ylabel="accuracy (share)")
        axis.tick_params("x", rotation=45 if varied == "hidden" else 0)
        axis.grid(alpha=0.25)
    text = (
        f"As section 3.2 of Moca et al., who use A matrices: the median and quartiles of {n_networks} single networks "
        f"on {matrix.upper()} matrices, on the test half. "
        "The run's own settings were not chosen from these."
    )
    return [Section("Calibration", text, {"calibration": figure}, {"calibration": found})]
