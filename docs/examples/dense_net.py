"""A dense net that learns BIS and a drug's concentration, knowing each patient's age. It then runs in the monitor."""

import numpy as np
import pandas as pd
import torch

from doa_torch import EEGDataModule, Monitor, MultiTask, cross_validate, datasets, protocols


class Net(torch.nn.Module):
    """(batch, context, n_inputs) -> a dict of (batch, context, 1). A GRU only ever looks back."""

    def __init__(self, n_inputs: int, n_covariates: int, outputs: dict[str, int]) -> None:
        super().__init__()
        self.trunk = torch.nn.GRU(n_inputs + n_covariates, 16, batch_first=True)
        self.heads = torch.nn.ModuleDict(
            {name: torch.nn.Linear(16, width) for name, width in outputs.items()}
        )

    def forward(self, x: torch.Tensor, covariates: torch.Tensor) -> dict[str, torch.Tensor]:
        states, _ = self.trunk(torch.cat([x, covariates], -1))
        return {name: head(states) for name, head in self.heads.items()}


# Simulated patients, with a made-up concentration that the first of them lacks. Yours would come from a manifest.
recordings = []
tables = []
for number, case in enumerate(datasets.Simulated(4, duration_s=600, sfreq=125, channels=["Fp1"])):
    recording, labels = case.load()
    age = 30 + 15 * number
    propofol = (100 - labels.bis.values) / (10 + age / 10) if number else np.nan
    recordings.append(recording)
    tables.append(pd.DataFrame({"time_s": labels.bis.time_s, "bis": labels.bis.values, "propofol": propofol}))
    tables[-1].loc[0, "age"] = age  # it holds until another value comes
cases = datasets.InMemory(recordings, tables, name="simulated patients", simulated=True)

data = EEGDataModule(
    cases,
    target=["index", "propofol"],
    kind="value",
    covariates=["age"],
    features=["pe", "spectral_shape"],
    context=10,
    dense=True,
    val=0,
)
task = MultiTask(Net, weights={"propofol": 0.5}, lr=0.02)
results = cross_validate(task, data, protocols.CrossSubject(n_folds=2), {"max_steps": 80}, refit=True)
print(results)

monitor = Monitor(125, model=results.model, covariates={"age": 70})
readings = [reading for chunk in recordings[0].data.split(1250, -1) for reading in monitor.push(chunk)]
print("Index and propofol half way:", readings[150].index, readings[150].predictions["propofol"])
