"""Nicolaou's bootstrap of induction from a cold cache: `cross_validate` against a script over antropy and scikit-learn.

Each runs in a process of its own, which has imported its libraries and compiled its kernels before the clock starts.
"""

import json
import sys
import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import torch
from measuring import Cases, cost, releases, worker_environment

from doa_torch import Classification, EEGDataModule, cross_validate, datasets, nn, protocols

N_ROUNDS = 3


def induction(root: str, cache: str) -> EEGDataModule:
    return EEGDataModule(
        datasets.NTUH(root),
        "induction",
        features=["pe"],
        smoothing=10,
        batch_size=4096,
        val=0,
        cache_dir=cache,
    )


def ours(root: str, n_repeats: int) -> float:
    """With the settings of experiment=nicolaou2011."""
    task = Classification(
        nn.LinearSVM,
        class_weight="balanced",
        draw="all",
        lr=0.22,
        weight_decay=0.0,
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR,
        scheduler_interval="step",
    )
    with tempfile.TemporaryDirectory() as cache:
        protocol = protocols.Bootstrap(n_repeats)
        results = cross_validate(
            task, induction(root, cache), protocol, {"max_steps": 250, "accelerator": "cpu"}
        )
    return results.metrics.query("subject == '' and metric == 'balanced_accuracy'").value.item()


def plain_script(root: str) -> Callable[[str, int], float]:
    """It is told which windows are clean and labelled, and gives no intervals."""
    import antropy
    import pandas as pd
    from sklearn.model_selection import StratifiedShuffleSplit
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    with tempfile.TemporaryDirectory() as cache:
        labelled = induction(root, cache).table()

    def script(root: str, n_repeats: int) -> float:
        scores = []
        cases = {case.subject: case for case in datasets.NTUH(root).cases}
        for subject, rows in labelled.groupby("subject", observed=True):
            eeg = cases[subject].load()[0].data[0].numpy()
            ends = (rows.time_s.to_numpy() / 2).round().astype(int)
            windows = eeg[: ends.max() * 250].reshape(-1, 250)
            entropies = pd.Series([antropy.perm_entropy(window, normalize=True) for window in windows])
            x = entropies.rolling(10, 1).mean().to_numpy()[ends - 1, None]
            y = rows.label.to_numpy()
            for train, test in StratifiedShuffleSplit(n_repeats, test_size=0.3, random_state=0).split(x, y):
                svm = make_pipeline(StandardScaler(), SVC(kernel="linear", class_weight="balanced"))
                is_right = svm.fit(x[train], y[train]).predict(x[test]) == y[test]
                scores.append(np.mean([is_right[y[test] == label].mean() for label in (0, 1)]))
        return float(np.mean(scores))

    return script


def run(cases: Cases, args: Namespace) -> None:
    if not args.data:
        print("This part needs the NTUH cases. Give --data.")
        return
    turns = [("the plain script", "plain", {})]
    turns += [
        (f"cross_validate, {name}", "ours", environment) for name, environment in releases(args).items()
    ]
    for title, which, environment in turns:
        seconds, score = json.loads(
            cost(__file__, which, args.data, **worker_environment(environment)).output
        )
        print(f"{title}: {seconds:.2f} s, balanced accuracy {score:.4f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _, which, root = sys.argv
    work = ours if which == "ours" else plain_script(root)
    work(root, 1)
    times = []
    for _ in range(N_ROUNDS):
        started = time.process_time()
        score = work(root, 50)
        times.append(time.process_time() - started)
    print(json.dumps([min(times), score]))
