"""2,500 MLPs in a user's own loop: as a list, as a stack, and one by one."""

import json
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from measuring import SFREQ, Cases, best_times, cost, releases, samples, worker_environment
from torch import Tensor
from torch.nn.functional import cross_entropy

from doa_torch import nn

N_MEMBERS = 2500
BATCH_SIZE = 40  # as in model=mlp_ensemble
N_ROWS = (1, BATCH_SIZE, 1000)  # in a vote


# torch's own cross-entropy is slow over a short last axis, and the choice is the user's.
LOSSES = {
    "classes second": lambda logits, target: cross_entropy(logits.mT, target, reduction="sum"),
    "classes last": lambda logits, target: cross_entropy(
        logits.flatten(0, 1), target.flatten(), reduction="sum"
    ),
}


def step(
    ensemble: torch.nn.Module, optimizer: torch.optim.Optimizer, loss: str, x: Tensor, target: Tensor
) -> None:
    optimizer.zero_grad()
    LOSSES[loss](ensemble.outputs(x), target).backward()
    optimizer.step()


def measure(x: Tensor) -> dict[str, float]:
    ensemble = nn.BaggedEnsemble(nn.MLP(x.shape[1]) for _ in range(N_MEMBERS))
    forms = {"list": ensemble}
    if hasattr(ensemble, "stacked"):  # an earlier release has none
        forms["stack"] = ensemble.stacked()
    target = (torch.arange(BATCH_SIZE) % 5).repeat(N_MEMBERS, 1)
    works = {}
    for name, form in forms.items():
        optimizer = torch.optim.Adam(form.parameters())
        for loss in LOSSES:
            works[f"a step of the {name}, {loss}"] = partial(
                step, form, optimizer, loss, x[:BATCH_SIZE], target
            )
        for n_rows in N_ROWS:
            works[f"a vote of the {name} on {n_rows:,} rows"] = partial(torch.no_grad()(form), x[:n_rows])
    return dict(zip(works, best_times(*works.values())))


def run(cases: Cases, args: Namespace) -> None:
    windows = torch.from_numpy(samples(cases, max(N_ROWS) * 10 * SFREQ)).view(max(N_ROWS), -1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npy")
        np.save(path, nn.Tespar()(windows).log1p().numpy())
        for name, environment in releases(args).items():
            spent = cost(__file__, path, **worker_environment(environment))
            for work, seconds in json.loads(spent.output).items():
                print(f"{name}: {work}: {seconds * 1000:.1f} ms", flush=True)


if __name__ == "__main__":
    print(json.dumps(measure(torch.from_numpy(np.load(sys.argv[1])))))
