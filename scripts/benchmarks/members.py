"""Many SVMs and MLPs through our Lightning fit, against scikit-learn one by one."""

import tempfile
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import yaml
from measuring import SFREQ, Cases, best_times, timed
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC, LinearSVC
from torch import Tensor

from doa_torch import Classification, EEGDataModule, datasets, nn
from doa_torch.config_folder import CONF
from doa_torch.datamodules.bags import draw_bags
from doa_torch.runs.cross_validation import trainers_for
from doa_torch.training.fitting import fit_one, untested_fold
from doa_torch.training.quiet import quiet_lightning

N_SAMPLED = 20


class Fitted(NamedTuple):
    seconds: float
    members: nn.StackedEnsemble
    x: Tensor  # standardised
    target: Tensor
    rows: Tensor  # each member's draw


def shipped(name: str) -> dict[str, Any]:
    """The settings that users get with model=NAME."""
    base = yaml.safe_load((CONF / "config.yaml").read_text())
    chosen = yaml.safe_load((CONF / "model" / f"{name}.yaml").read_text())
    return base["model"] | chosen


@quiet_lightning()
def fit_together(member: type, data: EEGDataModule, settings: dict[str, Any], device: torch.device) -> Fitted:
    """The least of a few times, with the draws, the scaler, the gathering of inputs and Lightning's set-up."""
    arguments = {key: settings[key] for key in ("n_members", "per_class", "lr", "weight_decay")}
    arguments |= {"scheduler": torch.optim.lr_scheduler.CosineAnnealingLR, "scheduler_interval": "step"}
    task = Classification(member, len(data.classes), draw="balanced", **arguments)
    data = data.view(batch_size=settings["batch_size"])
    trainers = trainers_for(data, {"accelerator": device.type, "devices": 1, "max_steps": settings["steps"]})
    windows = data.preparation.windows
    times: list[float] = []
    while len(times) < 7 and sum(times) < 25:
        started = time.perf_counter()
        fold = untested_fold(task, data, trainers, np.arange(len(windows.rows)), "members")
        found = fit_one(task, data, trainers, fold, "members")
        times.append(time.perf_counter() - started)
    bagging = found.settings.bagging(found.fold, found.heads["main"], settings["n_members"])
    bags = draw_bags(found.fold, found.heads["main"], bagging, found.max_rows)
    x = found.scaler(found.fold.table.take(windows.positions)).cpu()
    target = found.output.encode(torch.from_numpy(windows.rows.target))
    rows = torch.searchsorted(torch.from_numpy(windows.positions), bags.positions)
    return Fitted(min(times), found.members["main"].cpu(), x, target, rows)


def labelled(cases: Cases) -> datasets.DataSet:
    tracks = [labels.valid_bis for _, labels in cases]
    tables = [
        {"time": bis.time_s, "bis": bis.values, "light": (bis.values >= 70).astype(int)} for bis in tracks
    ]
    return datasets.InMemory([recording for recording, _ in cases], tables)


def svms(data: EEGDataModule, device: torch.device) -> None:
    data = data.view(target="light", kind="classes", features=["multiscale_pe"])
    settings = shipped("svm") | {"n_members": 1000, "per_class": 63}  # as in a training split of the PE paper
    seconds, members, x, target, rows = fit_together(nn.LinearSVM, data, settings, device)
    state = members.state()
    bags = list(zip(x[rows].double().numpy(), target[rows].numpy()))

    def one_by_one(peer: Callable[[], SVC]) -> list[SVC]:
        return [peer().fit(*bag) for bag in bags]

    peers = {"libsvm": partial(SVC, kernel="linear"), "liblinear": partial(LinearSVC, loss="hinge")}
    theirs = dict(zip(peers, best_times(*(partial(one_by_one, peer) for peer in peers.values()), rounds=3)))
    best = one_by_one(peers["libsvm"])

    def objectives(weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
        margins = (2 * target[rows].numpy() - 1) * ((weight @ x[rows].mT.numpy())[:, 0] + bias)
        return (weight**2).sum((1, 2)) / 2 + (1 - margins).clip(0).sum(1)

    exact = objectives(*(np.stack([getattr(svm, key) for svm in best]) for key in ("coef_", "intercept_")))
    excess = objectives(state["weight"].numpy(), state["bias"].numpy()) / exact - 1
    print(
        f"1,000 SVMs, 126 rows of 5, {settings['steps']} steps: ours {seconds:.2f} s, "
        f"libsvm {theirs['libsvm']:.2f} s, liblinear "
        f"{theirs['liblinear']:.2f} s: {min(theirs.values()) / seconds:.1f} times the faster. "
        f"Objective above libsvm's: {excess.mean():.3%} on average, {excess.max():.3%} at worst."
    )


def mlps(data: EEGDataModule, matrix: str, device: torch.device) -> None:
    tespar = {"_target_": "doa_torch.nn.Tespar", "matrix": matrix, "learn": True}
    data = data.view(target="depth", features={"tespar": tespar}, length_s=100, tolerance=0.25)
    settings = shipped("mlp_ensemble")
    seconds, members, x, target, rows = fit_together(nn.MLP, data, settings, device)
    n_seen = settings["steps"] * settings["batch_size"]
    epochs = n_seen // rows.shape[1]
    peers = [
        MLPClassifier(
            (5,),
            "logistic",
            batch_size=settings["batch_size"],
            learning_rate_init=settings["lr"],
            max_iter=epochs,
            n_iter_no_change=epochs,
            random_state=n,
        )
        for n in range(N_SAMPLED)
    ]
    each = [
        min(timed(partial(peer.fit, x[bag].numpy(), target[bag].numpy())) for _ in range(2))
        for peer, bag in zip(peers, rows)
    ]
    theirs = np.mean(each) * len(rows) * n_seen / (epochs * rows.shape[1])
    ours = members.part(slice(N_SAMPLED)).outputs(x).argmax(-1) == target
    print(
        f"2,500 MLPs, {x.shape[1]}-5-5, {settings['steps']} steps: ours {seconds:.2f} s, scikit-learn {theirs:.0f} s "
        f"(scaled from {N_SAMPLED}): {theirs / seconds:.1f} times. A member's accuracy on all rows: "
        f"{ours.float().mean():.3f} against {np.mean([peer.score(x, target) for peer in peers]):.3f}.",
        flush=True,
    )


def run(cases: Cases, args: Namespace) -> None:
    warnings.simplefilter("ignore")
    print(f"{torch.get_num_threads()} threads each. liblinear and libsvm use one, whatever they are given.")
    with tempfile.TemporaryDirectory() as cache:
        data = EEGDataModule(labelled(cases), sfreq=SFREQ, val=0, test=0, cache_dir=cache)
        svms(data, args.device)
        for matrix in "sa":
            mlps(data, matrix, args.device)
