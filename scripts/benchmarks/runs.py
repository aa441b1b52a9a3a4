"""The two papers and the index as whole commands, from a cold cache. The index has five folds."""

import tempfile
from argparse import Namespace
from pathlib import Path

import pandas as pd
from measuring import Cases, releases, train
from scale import FIVE_FOLDS

EXPERIMENTS = (("experiment=nicolaou2011",), ("experiment=moca2009",), FIVE_FOLDS)


def data_of(args: Namespace) -> tuple[str, ...]:
    return ("data=ntuh", f"data.root={args.data.resolve()}") if args.data else ()


def run(cases: Cases, args: Namespace) -> None:
    data = data_of(args)
    shared = ("cache.enabled=false", f"trainer.accelerator={args.device.type}")
    for job in EXPERIMENTS:
        for name, environment in releases(args).items():
            with tempfile.TemporaryDirectory() as folder:
                spent, stages = train(Path(folder), *job, *data, *shared, **environment)
                overall = pd.read_csv(Path(folder) / "metrics.csv").query(
                    "subject.isna() and metric in ('balanced_accuracy', 'mae')"
                )
            print(
                f"{job[0]}, {name}: {spent.seconds:.1f} s, of which features {stages['features']:.1f} and training "
                f"{stages['training']:.1f}; {spent.peak_gb:.2f} GB; scores {overall.value.round(3).tolist()}",
                flush=True,
            )
