"""A sweep of two bands, two orders and two seeds as one command, on one thread and from a cold cache."""

import os
import tempfile
from argparse import Namespace

from measuring import Cases, cost, releases
from runs import data_of

JOBS = ("filter=alpha,beta", "features.pe.order=3,4", "seed=0,1")
# These jobs use the same kernels as the others, and compile them before the clock starts.
WARM_UP = ("filter=alpha", "features.pe.order=3,4", "protocol.bootstrap.n_repeats=2", "model.steps=2")
SCORES_ONLY = ("report=false", "refit=false")


def _processor_seconds(*overrides: str, **environment: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        places = (f"hydra.sweep.dir={folder}/sweep", f"cache.dir={folder}/cache")
        before = os.times()
        cost("-m", "doa_torch", "train", "-m", *overrides, *places, OMP_NUM_THREADS="1", **environment)
        after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def run(cases: Cases, args: Namespace) -> None:
    data = data_of(args)
    for name, environment in releases(args).items():
        _processor_seconds(*WARM_UP, *data, **environment)
        for keys in (SCORES_ONLY, ()) if name == "now" else ((),):
            seconds = _processor_seconds(*JOBS, *data, *keys, **environment)
            print(f"{name}, {' '.join(keys) or 'with reports and models'}: {seconds:.1f} s", flush=True)
