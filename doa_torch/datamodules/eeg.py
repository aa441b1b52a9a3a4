"""The data module: labelled recordings in, batches of windows or features out."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from torch.utils.data import DataLoader

from doa_torch.datamodules.batches import Request, RowBatches, validation_places, validation_sample
from doa_torch.datamodules.cache import Cache
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.frame import feature_frame
from doa_torch.datamodules.loading import Batch, each_tensor, in_order
from doa_torch.datamodules.named_targets import Targets, target_of
from doa_torch.datamodules.preparation import Preparation
from doa_torch.datamodules.resumable import ResumableData
from doa_torch.datamodules.store import Store
from doa_torch.datamodules.subjects import Subjects
from doa_torch.datasets import DataSet
from doa_torch.errors import InputError, require_choice, require_integer
from doa_torch.models.model import Model
from doa_torch.pipeline.covariates import AS_CATEGORY
from doa_torch.pipeline.features import Features
from doa_torch.pipeline.recipe import Recipe, smoothing_blocks
from doa_torch.protocols import Protocol
from doa_torch.setting_limits import MAX_BATCH_SIZE, MAX_WORKERS
from doa_torch.storage import as_list, cache_home
from doa_torch.targets.base import Target
from doa_torch.targets.column import OF_A_COLUMN
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.outputs import Classes

_OF_THE_STORE = {"dataset", "memory_mb", "cache_dir", "on_bad_file"}
_OF_THE_INPUTS = {
    *("sfreq", "length_s", "step_s", "features", "context", "covariates"),
    *("regions", "filter", "smoothing", "reject", "tolerance"),
}
_OF_THE_LOADERS = {"batch_size", "num_workers", "transform"}


class EEGDataModule(ResumableData):
    """Labelled windows of a data set, split by subject.

    A batch is a dict. `x` is (batch, n_chans, n_times) in microvolts, or (batch, n_features) with `features`. `y` is
    in the labels' own unit, and a class that is a word has its place in `classes`. `subject` is a place in `subjects`,
    `recording` a place in the data set, and `time_s` the end of the window. With a `context`, `mask` is
    (batch, context), and false for a window that is padding or bridged.

    Args:
        dataset: The labelled recordings.
        target: induction, recovery, depth, index, a column of the label files, or a `hooks.Target`. With a list of
            them, `y` is a dict by target, with NaN where one has no label. With None there is no `y`, and every clean
            window is a row.
        sfreq: The rate to resample to, in Hz. By default it is the lowest in the data.
        length_s: The length of a window.
        step_s: The time from one window to the next. By default they do not overlap.
        features: Our names, or modules and functions of your own. Without any, `x` holds the windows themselves.
        context: Adds an axis after the batch, with this many of the last windows, oldest first.
        dense: Whether `y` has a label for each window of the context, with NaN where there is none.
        covariates: Columns of the manifest or the label files, which give `covariates`, (batch, n) or with a context
            (batch, context, n). Each is the latest value at the window's end. "asa:category" makes numbers a category.
        transform: Gets each training batch on the device, and returns it changed. See `doa_torch.transforms`.
        balance: "class", "subject" or "dataset", each of which training then draws equally often.
        batch_size: The rows in a batch, for each process. With bags, for each member and all processes.
        val: The validation subjects, as a list or a share.
        test: The test subjects, as a list or a share.
        seed: Decides the order of the rows, the members' draws, and the weights of members that a task builds.
        split_seed: Decides which subjects and rows are held out. By default it is `seed`.
        kind: What a column holds: value, ordinal or classes. By default it is guessed, with a notice. This and the next
            two may be dicts by target.
        classes: A column's classes, an ordinal scale's in rising order. By default they are those found.
        reach_s: A column's row with only a time labels the windows within this many seconds, by default 30.
        labels: How markers and BIS become labels: margin_s, min_windows, bis_delay_s, bis_cuts and conscious_bis.
        regions: "frontal" for the most frontal good channel, "five", a list of channels, or a dict of lists.
        filter: Any of low and high in Hz, notch, remove and order. By default nothing is filtered.
        smoothing: How many windows of features are averaged, or blocks such as [{"median": 7, "mean": 10}].
        reject: The faults that make a window unclean, beside missing samples. Also on offer are noisy and clipped.
        tolerance: The share of a window that may have such a fault.
        augment_hours: How many hours of varied copies of the recordings are made to train on.
        num_workers: Processes for each loader. Without any, a thread reads ahead, which is usually enough.
        memory_mb: A larger table of windows is streamed from the cache.
        cache_dir: By default it is $DOA_TORCH_CACHE, or the user's cache folder.
        on_bad_file: "stop", or "skip" to go on without a file that cannot be read.

    Attributes:
        subjects: The names of all who could be read.
        train_subjects: The names on that side of the split. `val_subjects` and `test_subjects` are alike.
        input_shape: The shape of a row of `x`.
        feature_names: The names along the last axis of `x`, or for raw windows those of their channels.
        classes: The target's classes, or none for a value.
        n_outputs: How many numbers a module gives for a row, as a dict by target if there are several.
        covariate_columns: The names of the columns of `covariates`.

    Example:
        >>> from doa_torch import datasets
        >>> cases = datasets.Simulated(5, duration_s=600, sfreq=125, channels=["Fp1"])
        >>> data = EEGDataModule(cases, "depth", features=["pe", "spectral_edge"])
        >>> next(iter(data.train_dataloader()))["x"].shape
        torch.Size([64, 2])
    """

    def __init__(
        self,
        dataset: DataSet,
        target: Targets = "index",
        *,
        sfreq: float | None = None,
        length_s: float = 2.0,
        step_s: float | None = None,
        features: Features | None = None,
        context: int | None = None,
        dense: bool = False,
        covariates: Sequence[str] = (),
        transform: Callable[[Batch], Batch] | None = None,
        balance: str | None = None,
        batch_size: int = 64,
        val: Subjects = 0.2,
        test: Subjects = 0.2,
        seed: int = 0,
        split_seed: int | None = None,
        kind: str | Mapping[str, str] | None = None,
        classes: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None,
        reach_s: float | Mapping[str, float] | None = None,
        labels: Mapping[str, Any] | None = None,
        regions: str | Sequence[str] | Mapping[str, Sequence[str]] = "frontal",
        filter: Mapping[str, Any] | None = None,
        smoothing: int | Sequence[Mapping[str, Any]] = 1,
        reject: Sequence[str] = ("settling", "amplitude", "flat"),
        tolerance: float = 0.0,
        augment_hours: float = 0,
        num_workers: int = 0,
        memory_mb: float = 512,
        cache_dir: str | os.PathLike[str] | None = None,
        on_bad_file: str = "stop",
    ) -> None:
        self._arguments = {
            name: value for name, value in locals().items() if name not in ("self", "__class__")
        }
        super().__init__()
        if split_seed is None:
            split_seed = seed
        _check_arguments(self._arguments | {"split_seed": split_seed})
        unresolved = target_of(target, labels, {"kind": kind, "classes": classes, "reach_s": reach_s})
        self.transform = transform
        self.dataset = dataset
        self.batch_size = batch_size
        self.num_workers = num_workers
        self.seed = seed
        # It is made now, so that a bad value is found before any work.
        draft = Recipe(
            sfreq=125 if sfreq is None else sfreq,
            length_s=length_s,
            step_s=length_s if step_s is None else step_s,
            features={},
            filter=dict(filter or {}),
            smoothing=smoothing_blocks(smoothing),
            reject=list(reject),
            tolerance=tolerance,
            context=context,
        )
        cache = Cache(Path(cache_dir).expanduser() if cache_dir else cache_home() / "features")
        self.preparation = Preparation(
            store=Store(dataset, cache, memory_mb, on_bad_file),
            unresolved=unresolved,
            draft=draft,
            sfreq=sfreq,
            features=features,
            regions=regions,
            augment_hours=augment_hours,
            val=val,
            test=test,
            seed=seed,
            split_seed=split_seed,
            covariates=_covariate_kinds(covariates, unresolved),
            dense=dense,
            balance=balance,
        )
        # For one fit of a cross-validation: the head whose labels it gives, and whether it validates on a sample.
        self.head_name: str | None = None
        self.samples_validation = False
        self._request: Request | None = None

    @classmethod
    def for_model(cls, model: Model, dataset: DataSet, **options: Any) -> Self:
        """The inputs, target and label settings that a model was trained on, from another data set.

        Args:
            model: The one to fine-tune or test.
            dataset: The labelled recordings.
            options: The arguments that do not decide the inputs, such as `val` and `batch_size`.
        """
        _require_own_inputs(options)
        target = replace(model.target.for_output(model.output), alarm=model.alarm)
        data = cls(
            dataset,
            target,
            covariates=model.covariates.declared,
            context=model.pipeline.recipe.context,
            **options,
        )
        data.preparation.pretrained = model
        return data

    def view(self, **changes: Any) -> Self:
        """Another data module over the same recordings. It shares whatever need not be computed again.

        Args:
            changes: Arguments that differ, such as `target`, `filter` or `test`.
        """
        if self.preparation.pretrained:
            _require_own_inputs(changes, "target")
        keeps_rows = changes.keys() <= _OF_THE_LOADERS | {"balance", "dense"}
        if self.preparation.is_one_fold and not keeps_rows:
            raise InputError(
                "This is one fold, whose split would be lost. Make the view first, and then its folds."
            )
        arguments = self._arguments | {key: getattr(self, key) for key in _OF_THE_LOADERS}
        if "target" in changes:
            arguments |= dict.fromkeys(OF_A_COLUMN)
        other = copy(self)
        EEGDataModule.__init__(other, **arguments | changes)
        other.preparation.pretrained = self.preparation.pretrained
        if not changes.keys() & _OF_THE_STORE:
            other.preparation.store = self.preparation.store
        if changes.keys() <= _OF_THE_LOADERS:
            other.preparation = copy(self.preparation)
        elif self.preparation.is_one_fold:
            other.preparation.adopt(replace(self.preparation.fold, windows=other.preparation.windows))
        return other

    def folds(self, protocol: Protocol) -> Iterator[Self]:
        """A view for each of the folds that `cross_validate` would train.

        `test` is ignored, and `val` is taken from each fold's training subjects. The folds of a fold hold only its
        training subjects.

        Args:
            protocol: One of `doa_torch.protocols`, or your own.
        """
        name = f"{self.preparation.target.name}-{getattr(protocol, 'name', '')}"
        for fold in self.preparation.folds(self.preparation.splits(protocol), name):
            yield self.for_fold(fold)

    def for_fold(self, fold: Fold, head_name: str | None = None) -> Self:
        """@private"""
        view = self.view()
        view.preparation.adopt(fold)
        view.head_name = head_name
        return view

    def table(self) -> pd.DataFrame:
        """Every clean labelled window of all subjects, whatever `val` and `test` are.

        Returns:
            The columns subject, recording, time_s and label, and then `feature_names`. Several targets each have a
            column of their own name in place of label. With a `context`, a row holds its last window alone.
        """
        return feature_frame(self.preparation)

    @property
    def subjects(self) -> list[str]:
        return self.preparation.cohort.subjects

    @property
    def train_subjects(self) -> list[str]:
        return self.preparation.windows.subjects_of(self.preparation.fold.train)

    @property
    def val_subjects(self) -> list[str]:
        return self.preparation.windows.subjects_of(self.preparation.fold.val)

    @property
    def test_subjects(self) -> list[str]:
        return self.preparation.windows.subjects_of(self.preparation.fold.test)

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.preparation.pipeline.input_shape

    @property
    def feature_names(self) -> list[str]:
        return list(self.preparation.pipeline.input_names)

    @property
    def classes(self) -> list[Any]:
        output = self.preparation.output
        if isinstance(output, Classes):
            return list(output.classes)
        return []

    @property
    def n_outputs(self) -> int | dict[str, int]:
        output = self.preparation.output
        if output.is_joint:
            return {name: part.n_outputs for name, part in output.parts.items()}
        return output.n_outputs

    @property
    def covariate_columns(self) -> list[str]:
        return self.preparation.fold.covariates.column_names

    # Lightning's hooks.

    @property
    def on_after_batch_transfer(self) -> Callable[[Any, int], Any]:
        """@private Lightning calls a module's own hook only if the data module has none."""
        return super().on_after_batch_transfer if self.transform is None else self._transformed

    def _transformed(self, batch: Any, dataloader_idx: int) -> Any:
        if self.transform is None or self.trainer is None or not self.trainer.training:
            return batch
        if isinstance(self.transform, torch.nn.Module):
            self.transform.to(batch["x"].device)
        # A transform may work in place, and a bag's batches are reused in each epoch, so it gets a copy. It sees all
        # members' rows as one batch.
        members_and_rows = batch["time_s"].shape
        rows = each_tensor(batch, lambda values: values.flatten(0, len(members_and_rows) - 1).clone())
        changed = self.transform(rows)
        if not isinstance(changed, dict):
            raise InputError(f"transform must return the batch, and gave {type(changed).__name__}.")
        if len(members_and_rows) == 1:
            return changed
        return each_tensor(changed, lambda values: values.unflatten(0, (members_and_rows[0], -1)))

    def setup(self, stage: str | None = None) -> None:
        """Read the recordings, and cache their windows. A Trainer's processes share that work.

        Args:
            stage: Lightning's. Every stage needs the same.
        """
        if self.trainer is not None and not self.preparation.store.has_tables:
            device = self.trainer.strategy.root_device
            if self.num_workers or device.type == "mps":  # MPS lacks the float64 of our filters
                device = torch.device("cpu")
            self.preparation.store.cluster = Cluster.of_process_group(device)
        self._request = None
        _ = self.preparation.fold

    def teardown(self, stage: str) -> None:
        """@private"""
        super().teardown(stage)
        self._request = None

    def on_exception(self, exception: BaseException) -> None:
        """@private Lightning then skips `teardown`."""
        self.teardown("")

    def request(self, request: Request) -> None:
        """@private Give these batches until the stage ends."""
        self._request = request

    @property
    def _head(self) -> Head:
        windows = self.preparation.windows
        return windows.output.heads(windows.pipeline)[self.head_name or MAIN]

    @property
    def _serving(self) -> Request:
        return self._request or Request(self.preparation.fold, self._head)

    @property
    def _cluster(self) -> Cluster:
        """The processes that divide each batch. A Trainer may run alone in a process that has others beside it."""
        device = self.preparation.windows.table.device
        if self.trainer is not None and self.trainer.world_size == 1:
            return Cluster(device)
        return Cluster.of_process_group(device)

    def train_dataloader(self) -> DataLoader[Batch]:
        """The training subjects' clean windows, in a new order in each epoch. A task that bags gets its bags."""
        return self._training_loader(self._serving.batches(self.batch_size, self._cluster), self.num_workers)

    def val_dataloader(self) -> DataLoader[Batch] | list[Any]:
        """The validation subjects' clean windows, in order."""
        request = self._serving
        if self.samples_validation:
            n_members = request.bagging.n_members if request.bagging else 1
            batches = validation_sample(request.fold, self._head, n_members, self._cluster)
        else:
            places = validation_places(request.fold, self._head)
            batches = RowBatches(request.fold, self._head, places, self.batch_size, False, self._cluster)
        if not len(batches):  # Lightning then skips validation
            return []
        return in_order(batches, self.num_workers)

    def test_dataloader(self) -> DataLoader[Batch]:
        """The test subjects' clean windows, in order."""
        fold = self._serving.fold
        if not len(fold.test):
            raise InputError("There is no test subject. Give test a share above 0, or a list of subjects.")
        places = fold.test[fold.windows.rows.learnable[fold.test]]
        return in_order(
            RowBatches(fold, self._head, places, self.batch_size, False, self._cluster), self.num_workers
        )

    def predict_dataloader(self) -> DataLoader[Batch]:
        """The same as `test_dataloader`."""
        return self.test_dataloader()


def _check_arguments(given: Mapping[str, Any]) -> None:
    """Those of `EEGDataModule` that no target or recipe checks."""
    if not isinstance(dataset := given["dataset"], DataSet):
        raise InputError(f"dataset must be a doa_torch.datasets.DataSet, got {type(dataset).__name__}.")
    require_integer("batch_size", given["batch_size"], 1, MAX_BATCH_SIZE)
    require_integer("num_workers", given["num_workers"], 0, MAX_WORKERS)
    require_integer("seed", given["seed"], 0)
    require_integer("split_seed", given["split_seed"], 0)
    require_choice("dense", given["dense"], (True, False))
    require_choice("balance", given["balance"], (None, "class", "subject", "dataset"))
    if given["dense"] and not given["context"]:
        raise InputError("dense labels each window of a context. Give context, such as 60.")
    if isinstance(transform := given["transform"], type):
        raise InputError(f"transform is a class. Give one of it: {transform.__name__}().")
    if transform is not None and not callable(transform):
        raise InputError(
            f"transform must be a function of a batch, or a module; got {type(transform).__name__}."
        )


def _require_own_inputs(options: Mapping[str, Any], *further: str) -> None:
    if fixed := options.keys() & {*_OF_THE_INPUTS, *further}:
        raise InputError(f"{min(fixed)} is the model's own, and cannot be changed. Leave it out.")


def _covariate_kinds(given: Sequence[str] | None, target: Target) -> dict[str, bool]:
    """Whether each is declared to be a category, by its name."""
    sources = {name.casefold() for part in target.parts for name in (*part.columns, *part.derived_from)}
    kinds = {}
    for entry in as_list(given):
        if not isinstance(entry, str) or not entry:
            raise InputError(f"covariates must list the names of columns, got {entry!r}.")
        name = entry.removesuffix(AS_CATEGORY)
        if name.casefold() in sources:
            raise InputError(
                f"The labels come from {name}, so as a covariate it would give them away. Leave it out."
            )
        kinds[name] = name != entry
    return kinds
