"""What a task learns from its data before any training. That is a data module's fold, or a user's own loader."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.bags import class_weights
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.loading import Batch
from doa_torch.ensembles.members import Members
from doa_torch.ensembles.record import Record
from doa_torch.ensembles.settings import EnsembleSettings
from doa_torch.errors import InputError
from doa_torch.models.members import sizes_of
from doa_torch.models.origin import Origin
from doa_torch.pipeline.scaler import Scaler
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.outputs import Classes, Output
from doa_torch.targets.several import Unlabelled
from doa_torch.tasks.labels import LabelEncoder, relabellings

NEEDS_DATA_MODULE = (
    "The task builds its members from an EEGDataModule. Call trainer.fit(task, datamodule=data)."
)


class TrainingData(ABC):
    """All that `Task.set_up` asks of the data.

    Attributes:
        output: What the labels are, if the data knows.
        head_name: Which of that output's heads is to be trained.
    """

    output: Output | None
    head_name: str

    @property
    @abstractmethod
    def input_shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def require_like(self, record: Record) -> None:
        """Refuse data that differs from what the task was fitted on."""

    @abstractmethod
    def labels(self) -> np.ndarray:
        """Those of the training rows."""

    @abstractmethod
    def new_scaler(self, settings: EnsembleSettings) -> Scaler: ...

    @abstractmethod
    def new_members(self, settings: EnsembleSettings, output: Output) -> Members: ...

    @abstractmethod
    def new_record(self, output: Output) -> Record | None:
        """Of a task that has been set up on it, and not yet trained."""

    @abstractmethod
    def head(self, output: Output) -> Head:
        """What is trained, given the task's fitted output."""

    @abstractmethod
    def label_encoder(self, settings: EnsembleSettings, output: Output) -> LabelEncoder: ...

    @abstractmethod
    def example(self) -> Batch:
        """A few rows' `x`, and any `covariates`."""


@dataclass(frozen=True)
class FoldData(TrainingData):
    """`has_bags` is false where the task got a data module's loader alone, and so cannot ask for bags.

    `wanted_head` comes from a cross-validation, which trains the heads in turn.
    """

    fold: Fold
    wanted_head: str | None = None
    has_bags: bool = True

    @property
    def output(self) -> Output:  # type: ignore[override]
        return self.fold.windows.output

    @property
    def head_name(self) -> str:  # type: ignore[override]
        return self.wanted_head or MAIN

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.fold.windows.pipeline.input_shape

    def require_like(self, record: Record) -> None:
        record.require_like(self.fold)

    def labels(self) -> np.ndarray:
        if not len(self.fold.train):
            raise InputError("The task has never been fitted, and there is no training subject. Lower test.")
        if isinstance(self.fold.windows.target, Unlabelled):
            raise InputError("A task needs labels. Train on target=None with a LightningModule of your own.")
        if not self.wanted_head and (n_heads := len(self.output.heads(self.fold.windows.pipeline))) > 1:
            raise InputError(
                f"This target has {n_heads} heads, and a Trainer fits one. Use cross_validate(..., refit=True)."
            )
        return self.fold.windows.rows.target[self.fold.train]

    def new_scaler(self, settings: EnsembleSettings) -> Scaler:
        return settings.new_scaler([self.fold])

    def new_members(self, settings: EnsembleSettings, output: Output) -> Members:
        return settings.new_members([self.fold], self.head_name, self.head(output))

    def new_record(self, output: Output) -> Record:
        windows = self.fold.windows
        covariates = self.fold.covariates
        sizes = sizes_of(self.head(output), windows.recipe, len(covariates))
        pipeline = self.fold.table.pipeline
        return Record.of(
            pipeline, windows.target, output, Origin(inputs=[]), sizes=sizes, covariates=covariates
        )

    def head(self, output: Output) -> Head:
        return output.heads(self.fold.windows.pipeline)[self.head_name]

    def label_encoder(self, settings: EnsembleSettings, output: Output) -> LabelEncoder:
        label_encoder = LabelEncoder(n_rows=self.fold.n_learnable)
        if self.head_name == MAIN:
            label_encoder.numbers = relabellings(self.fold.windows, output)
        head = self.head(output)
        has_several_labels = self.fold.windows.dense or output.is_joint
        if self.has_bags:  # they carry a weight for each row
            evens_classes = has_several_labels and settings.weighs_classes
        else:
            evens_classes = settings.weighs_classes or settings.draw == "balanced"
        if evens_classes and len(self.fold.train):
            label_encoder.class_weights = self._class_weights(head, label_encoder)
        return label_encoder

    def _class_weights(self, head: Head, label_encoder: LabelEncoder) -> dict[str, Tensor]:
        examples = self.fold.examples(head)
        chances = self.fold.chances(examples, head.output)
        columns = torch.from_numpy(examples.labels).reshape(len(examples.labels), -1).unbind(-1)
        weights = {}
        for name, labels in label_encoder.labels(
            {"y": dict(zip(head.output.parts, columns))}, head.output
        ).items():
            part = head.output.parts[name]
            known = labels.isfinite()
            if isinstance(part, Classes) and known.any():
                their_chances = None if chances is None else chances[known.numpy()]
                weights[name] = class_weights(part.encode(labels[known]), part.n_outputs, their_chances)
        return weights

    def example(self) -> Batch:
        positions = self.fold.windows.positions[self.fold.train[:2]]
        return {"x": self.fold.table.take(positions), "covariates": self.fold.covariates_at(positions)}

    def labelling_head(self, output: Output) -> Head:
        """The head whose labels the batches hold. Classes keep the data's own numbers until they are encoded."""
        head = self.head(output)
        if self.head_name == MAIN and relabellings(self.fold.windows, output):
            return replace(head, output=self.output)
        return head


@dataclass(frozen=True)
class LoaderData(TrainingData):
    """`rows` are the first ones of a user's own loader, which tells nothing else about itself."""

    rows: Batch
    output = None
    head_name = MAIN

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(self.rows["x"].shape[1:])

    def require_like(self, record: Record) -> None:
        pass

    def labels(self) -> np.ndarray:
        labels = self.rows["y"].flatten().float()
        return labels[labels.isfinite()].numpy()

    def new_scaler(self, settings: EnsembleSettings) -> Scaler:
        x = self.rows["x"].float()
        if x.ndim >= 4:  # each window of a context counts as a row
            x = x.flatten(0, -3)
        return Scaler().fit(x, settings.input_scaling)

    def new_members(self, settings: EnsembleSettings, output: Output) -> Members:
        raise InputError(NEEDS_DATA_MODULE)

    def new_record(self, output: Output) -> None:
        return None

    def head(self, output: Output) -> Head:
        return Head(output, self.input_shape)

    def label_encoder(self, settings: EnsembleSettings, output: Output) -> LabelEncoder:
        labels = torch.from_numpy(self.labels())
        label_encoder = LabelEncoder(n_rows=len(labels), is_own_loader=True)
        if isinstance(output, Classes) and (settings.class_weight or settings.draw == "balanced"):
            label_encoder.class_weights = {
                output.name: class_weights(output.encode(labels), output.n_outputs)
            }
        return label_encoder

    def example(self) -> Batch:
        return {key: values[:2] for key, values in self.rows.items()}
