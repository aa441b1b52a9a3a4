"""Checkpoints of tasks, as a released version stored them. Never change a folder that has been released.

When the format's version rises, `python -m tests.release.stored_tasks task_checkpoint_N` makes the next folder.
"""

import sys
from pathlib import Path

import lightning as L
import torch

from doa_torch import Classification, EEGDataModule, Regression, datasets, nn

# Each one's class, the arguments that open it, and its target.
TASKS = {
    "line": (Regression, lambda: {"module": torch.nn.Linear(2, 1)}, "index"),
    "bagged": (
        Classification,
        lambda: {"module": nn.BaggedEnsemble(nn.MLP(2, 5, 2) for _ in range(3)), "n_classes": 5},
        "depth",
    ),
}
ROWS = torch.cartesian_prod(torch.linspace(0.7, 1, 5), torch.linspace(10, 40, 4))


def data_for(target):
    cases = datasets.Simulated(3, duration_s=600, sfreq=125, channels=["Fp1"])
    return EEGDataModule(cases, target, features=["pe", "spectral_edge"], val=0)


def trainer_for(n_epochs):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    return L.Trainer(accelerator="cpu", max_epochs=n_epochs, **quiet)


if __name__ == "__main__":
    (folder := Path(__file__).with_name(sys.argv[1])).mkdir()
    for name, (cls, arguments, target) in TASKS.items():
        task = cls(**arguments(), lr=0.05)
        trainer = trainer_for(2)
        trainer.fit(task, data_for(target))
        trainer.save_checkpoint(folder / f"{name}.ckpt")
        task = cls.load_from_checkpoint(folder / f"{name}.ckpt", **arguments())
        (folder / f"{name}.json").write_text(f"{task(ROWS).tolist()}\n")
