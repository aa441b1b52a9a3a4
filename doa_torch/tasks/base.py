"""What a task holds, and how it comes by it: from its arguments, from its data, or from a checkpoint."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.loading import Batch
from doa_torch.ensembles.members import Members, as_module, template_of
from doa_torch.ensembles.record import Record
from doa_torch.ensembles.settings import EnsembleSettings
from doa_torch.errors import InputError
from doa_torch.models.members import takes_covariates
from doa_torch.models.model import Model
from doa_torch.models.model_file import OUR_CLASSES, model_as_plain
from doa_torch.nn import BaggedEnsemble
from doa_torch.nn.batched import is_stackable
from doa_torch.nn.copying import make_copyable
from doa_torch.pipeline.plain import from_plain
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.specs import Blueprint, trusting
from doa_torch.storage import FORMAT_VERSIONS, require_version
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.outputs import Output
from doa_torch.tasks.hyperparameters import (
    described,
    imported_code,
    read_checkpoint,
    restored_arguments,
    stored_form,
)
from doa_torch.tasks.labels import LabelEncoder
from doa_torch.tasks.linked import LinkedStack
from doa_torch.tasks.losses import Inputs, outputs_of
from doa_torch.tasks.state import Learnt, random_state, set_random_state
from doa_torch.tasks.training_data import NEEDS_DATA_MODULE, FoldData, TrainingData

_EXTRA_STATE = "_extra_state"


class BaseTask(LightningModule):
    """A task without its steps.

    Attributes:
        module: The user's, or what was built from their class: one member, or a `BaggedEnsemble`.
        stack: While a `BaggedEnsemble` of ours is stacked, this holds the parameters, and its members view them.
        scaler: Standardises the inputs.
        fit_output: What is predicted, with the classes or the scale of the training labels.
        fit_record: What it was fitted on.
    """

    def __init__(self, settings: EnsembleSettings, output: Output) -> None:
        super().__init__()
        self.ensemble_settings = settings
        self.scaler = Scaler()
        self.stack: LinkedStack | None = None
        self.fit_record: Record | None = None
        self._is_bounded = (
            False  # whether inputs are held within those of training, as for a continuous output
        )
        self._head_name = MAIN
        self._head: Head | None = None
        self._width: int | None = None  # of the inputs, if the head takes only the first features
        self._label_encoder = LabelEncoder()
        if model := settings.pretrained:
            settings.unfreeze(model)
            self.scaler = deepcopy(model.scaler)
            self.fit_record = Record.of_model(model)
            self._is_bounded = model.output.continuous
            self.module: nn.Module = model.members
            output = model.output
        elif isinstance(settings.source, nn.Module):
            self.module = settings.source
        self._set_output(output)

    # What a kind of task adds.

    def fitted_output(self, output: Output | None, labels: np.ndarray) -> Output:
        """@private What a new fit learns, given the data's `output` if it has one, and the training `labels`."""
        raise NotImplementedError

    def _output_like(self, output: Output) -> Output:
        """The data's `output`, with the classes or the scale that were fitted."""
        raise NotImplementedError

    def _set_output(self, output: Output) -> None:
        """A subclass keeps the classes or the scale in buffers."""
        self.fit_output = output

    # The one set-up.

    def data_of(self, data: EEGDataModule) -> FoldData:
        """@private"""
        fold = data.preparation.fold
        if self.fit_record:
            fold = self.fit_record.with_own_covariates(fold)
        return FoldData(fold, data.head_name)

    def set_up(self, data: TrainingData) -> None:
        """@private Bind the task to its data. After this it has all its parameters and buffers.

        A new task learns all that needs no training. One that has done so already keeps that, and is checked against
        the data. Either way, it takes from the data how labels are to be encoded.
        """
        settings = self.ensemble_settings
        if self.fit_record:
            data.require_like(self.fit_record)
        if not self.scaler.is_fitted:
            self._set_output(self.fitted_output(data.output, data.labels()))
            self.scaler = data.new_scaler(settings).to(self.device)
            self.fit_record = data.new_record(self.fit_output)
        if data.output:
            self._set_output(self._output_like(data.output))
            self._is_bounded = self.fit_output.continuous
        if not hasattr(self, "module") or data.head_name != self._head_name:
            self.module = as_module(data.new_members(settings, self.fit_output))
        self._head_name = data.head_name
        self._head = data.head(self.fit_output)
        self._width = None if self._head.shape == data.input_shape else self._head.shape[-1]
        self._label_encoder = data.label_encoder(settings, self.fit_output)
        if any(map(is_lazy, self.module.parameters())):
            self._materialise(data.example())
        if self.stack is not None:  # a copy of the task has lost the link
            self.stack.link(self.module)  # type: ignore[arg-type]
        make_copyable(self)

    @torch.no_grad()
    def _materialise(self, example: Batch) -> None:
        """A lazy layer makes its parameters in its first call."""
        modes = [(part, part.training) for part in self.module.modules()]
        batch = {key: values.to(self.device) for key, values in example.items() if values is not None}
        self.module.to(self.device).eval()
        outputs_of(self.fit_members, self._inputs(batch, is_bounded=False), self._head_output)
        for part, was_training in modes:
            part.training = was_training

    @property
    def _head_output(self) -> Output:
        """What the members learn. It differs from `fit_output` only for a further head."""
        return self._head.output if self._head else self.fit_output

    def _inputs(self, batch: Batch, is_bounded: bool) -> Inputs:
        x = self.scaler(batch["x"], is_bounded)[..., : self._width].to(self.dtype)
        covariates = batch.get("covariates")
        fitted = self.fit_record.covariates if self.fit_record else None
        if fitted and (not self._head or self._head.decides):
            if covariates is None:
                raise InputError(
                    f"The task was fitted with the covariates {list(fitted.levels)}. Give them too."
                )
            return Inputs(x, fitted.standardised(covariates))
        # Those of a user's own loader go to the module as they are.
        if covariates is not None and takes_covariates(template_of(self.fit_members)):
            return Inputs(x, covariates)
        return Inputs(x)

    def end_stage(self) -> None:
        """@private Let go of all that belonged to one stage's loaders."""
        self._label_encoder = LabelEncoder()

    # Members.

    @property
    def fit_members(self) -> Members:
        """@private A plain module is an ensemble of one."""
        if self.stack is not None:
            return self.stack
        if not hasattr(self, "module"):
            raise InputError(NEEDS_DATA_MODULE)
        return self.module if isinstance(self.module, BaggedEnsemble) else BaggedEnsemble([self.module])

    def set_stacked(self, is_stacked: bool) -> None:
        """@private Each parameter is registered once: as the stack's if there is one, and else as the module's."""
        if is_stacked == (self.stack is not None):
            return
        module: Any = self.module
        del self.module
        if is_stacked:
            self.stack = LinkedStack(module)
            object.__setattr__(self, "module", module)
        else:
            self.stack = None
            for parameter in module.parameters():
                parameter.data = parameter.data.clone()
            self.module = module

    # The state dict, and checkpoints. They hold tensors and plain values only.

    def get_extra_state(self) -> Tensor:
        """@private"""
        return Learnt(self.fit_record, self._is_bounded, self.fit_output).as_tensor()

    def set_extra_state(self, state: Tensor) -> None:
        """@private"""
        self.fit_record, self._is_bounded, output = Learnt.from_tensor(state)
        self._head = None
        if output:
            self._set_output(output)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A task that has not been set up takes its members' shapes from the state, as after `ddp_spawn`."""
        extra = state.get(prefix + _EXTRA_STATE)
        if isinstance(extra, Tensor):
            self.set_extra_state(extra)
        elif extra:  # a MultiTask of 0.3 held its output here
            self._set_output(from_plain(extra, OUR_CLASSES))
        state[prefix + _EXTRA_STATE] = self.get_extra_state()
        if not hasattr(self, "module") and self.fit_record:
            self.module = as_module(self.ensemble_settings.built(self.fit_record.sizes))
        module = getattr(self, "module", None)
        if isinstance(module, BaggedEnsemble) and is_stackable(*module):
            self.set_stacked(any(key.startswith(f"{prefix}stack.") for key in state))
        super()._load_from_state_dict(state, prefix, *arguments)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored: dict[str, Any] = {
            "format_version": FORMAT_VERSIONS["task checkpoint"],
            **random_state(self.device),
        }
        hyperparameters = {name: stored_form(value) for name, value in self.hparams.items()}
        source = self.ensemble_settings.source
        if isinstance(source, Model):
            stored["model"] = model_as_plain(source)
        elif isinstance(source, Blueprint) and not source.can_be_stored and "module" in hyperparameters:
            hyperparameters["module"] = described(self.module)
            hyperparameters.pop("n_members", None)
        checkpoint["doa_torch"] = stored
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = hyperparameters
        # A callback that averages weights has put in the state of its own copy, which dates from the set-up.
        checkpoint["state_dict"][_EXTRA_STATE] = self.get_extra_state()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not (stored := checkpoint.get("doa_torch")):
            return
        require_version("This checkpoint", "task checkpoint", stored["format_version"])
        if stored["format_version"] < 3:
            self.fit_record = Record.from_plain(stored["record"]) if stored.get("record") else self.fit_record
            self._is_bounded = stored["bounded"]
        if self._trainer and self.trainer.state.fn == "fit":  # so that dropout goes on as it would have
            set_random_state(stored, self.device)

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, trust: Sequence[Any] = (), **kwargs: Any
    ) -> Self:
        """Open a checkpoint of a task. Nothing in it is run, and its module is built from its description.

        Args:
            checkpoint_path: As for Lightning.
            args: Lightning's further arguments, such as `map_location`.
            trust: The classes and functions of your own that the task was given.
            kwargs: Lightning's, and arguments of the task that take the place of those stored.
        """
        allows_code = kwargs.get("weights_only") is False
        checkpoint = read_checkpoint(checkpoint_path, weights_only=not allows_code)
        if stored := checkpoint.get("doa_torch"):
            require_version(checkpoint_path, "task checkpoint", stored["format_version"])
            if stored["format_version"] >= 3:
                trusted = {**(imported_code(checkpoint) if allows_code else {}), **trusting(trust)}
                kwargs = restored_arguments(cls, checkpoint, kwargs, trusted) | kwargs
            elif (
                "module" not in kwargs
                and "hyper_parameters" not in checkpoint
                and cls.__module__.startswith("doa_torch.")
            ):
                raise InputError(
                    f"{checkpoint_path} is of 0.3 or earlier, and does not name its module. Give module=..."
                )
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)
