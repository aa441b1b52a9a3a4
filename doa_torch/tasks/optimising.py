"""A task's optimiser and scheduler, and clipping that keeps members apart."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning import LightningModule, Trainer
from torch import nn, optim
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from doa_torch.ensembles.members import Members
from doa_torch.errors import InputError, require_choice, require_positive
from doa_torch.functional.torch_internals import can_fuse_adam
from doa_torch.nn import StackedEnsemble

Factory = Callable[..., Any]
DEFAULT_LR = 1e-3
# These move each weight by its own gradients alone, so stacked members stay independent.
_ELEMENTWISE = (
    *(optim.Adadelta, optim.Adagrad, optim.Adam, optim.Adamax, optim.AdamW, optim.ASGD),
    *(optim.NAdam, optim.RAdam, optim.RMSprop, optim.Rprop, optim.SGD),
)
_SVM_BETAS = (0.85, 0.85)  # a hinge's gradient shrinks fast, and Adam must forget as fast


def _parts(factory: Factory) -> tuple[Factory, dict[str, Any]]:
    """Its class, and the arguments that it has values for."""
    if not isinstance(factory, partial):
        return factory, {}
    given = {name: value for name, value in factory.keywords.items() if value is not None}
    if factory.args:
        return partial(factory.func, *factory.args), given
    return factory.func, given


def _new_optimizer(
    factory: Factory,
    parameters: list[nn.Parameter],
    lr: float,
    weight_decay: float | None,
    is_svm: bool,
    may_fuse: bool,
) -> optim.Optimizer:
    """The factory gets the rate, and whatever else it takes and has no value for."""
    cls, given = _parts(factory)
    given.pop("lr", None)  # the task has taken it over, and a tuner may have changed it since
    taken = inspect.signature(cls).parameters
    if weight_decay and "weight_decay" not in taken:
        raise InputError("This optimizer has no weight decay. Set weight_decay=0.")
    offered: dict[str, Any] = {"lr": lr, "weight_decay": weight_decay}
    if is_svm:
        offered["betas"] = _SVM_BETAS
    is_plain = all(value.dtype == torch.float32 and can_fuse_adam(value.device) for value in parameters)
    if may_fuse and is_plain and cls in (optim.Adam, optim.AdamW) and "foreach" not in given:
        offered["fused"] = True
    accepted = {name: value for name, value in offered.items() if name in taken and value is not None}
    if "lr" in getattr(factory, "keywords", {}):  # a function may take it among its further keywords
        accepted["lr"] = lr
    return cls(parameters, **accepted | given)


def _new_scheduler(factory: Factory, optimizer: optim.Optimizer, count_steps: Callable[[], float]) -> Any:
    """Its length and its peak are filled in, where it has no value for them."""
    cls, given = _parts(factory)
    lacking = {
        name
        for name, parameter in inspect.signature(factory).parameters.items()
        if parameter.default is None or parameter.default is parameter.empty
    }
    if "max_lr" in lacking:
        given["max_lr"] = optimizer.param_groups[0]["lr"]
    lengths = lacking & {"T_max", "total_steps", "total_iters"}
    if lengths and "epochs" not in given:
        given |= dict.fromkeys(lengths, count_steps())
    return cls(optimizer, **given)


class AfterValidation(LRScheduler):
    """Holds a `ReduceLROnPlateau` that steps after each validation, however often the Trainer validates.

    Lightning would step it once an epoch, and not at all in an epoch that it has resumed.
    """

    def __init__(self, plateau: ReduceLROnPlateau) -> None:
        self.plateau = plateau
        self.optimizer = plateau.optimizer

    def step(self, epoch: int | None = None) -> None:
        pass

    def state_dict(self) -> dict[str, Any]:
        return self.plateau.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.plateau.load_state_dict(state_dict)


@dataclass(frozen=True)
class OptimizerSettings:
    """The fields are a task's arguments. The rate is apart from them, as the task's `lr`, where a tuner looks."""

    optimizer: Factory | None
    scheduler: Factory | None
    weight_decay: float | None
    scheduler_interval: str

    def __post_init__(self) -> None:
        if self.weight_decay:
            require_positive("weight_decay", self.weight_decay)
        require_choice("scheduler_interval", self.scheduler_interval, ("epoch", "step"))
        if not all(factory is None or callable(factory) for factory in (self.optimizer, self.scheduler)):
            raise InputError(
                "optimizer and scheduler must make one when called, as partial(torch.optim.SGD, lr=0.1) does."
            )

    def rate(self, lr: float) -> float:
        """A `partial`'s own rate comes first, then an `lr` that was given, and then the optimiser's default."""
        require_positive("lr", lr)
        if self.optimizer is None:
            return lr
        cls, given = _parts(self.optimizer)
        default = getattr(inspect.signature(cls).parameters.get("lr"), "default", None)
        if lr is DEFAULT_LR and isinstance(default, int | float):
            lr = default
        return given.get("lr", lr)

    def _trial(self) -> optim.Optimizer:
        parameters = [nn.Parameter(torch.zeros(2, 2))]
        return _new_optimizer(
            self.optimizer or optim.AdamW, parameters, DEFAULT_LR, self.weight_decay, False, False
        )

    @property
    def is_elementwise(self) -> bool:
        """Whether the optimiser keeps stacked members independent."""
        return type(self._trial()) in _ELEMENTWISE

    @property
    def monitor(self) -> str | None:
        """What the scheduler watches, if anything."""
        schedule = self._schedule(self._trial(), lambda: 100) or {}
        return (
            "val/loss" if isinstance(schedule.get("scheduler"), AfterValidation) else schedule.get("monitor")
        )

    @property
    def follows_epochs(self) -> bool:
        """Whether the scheduler steps at the end of each."""
        schedule = self._schedule(self._trial(), lambda: 100)
        return schedule is not None and schedule.get("interval") != "step"

    def _schedule(
        self, optimizer: optim.Optimizer, count_steps: Callable[[], float]
    ) -> dict[str, Any] | None:
        if self.scheduler is None:
            return None
        scheduler = _new_scheduler(self.scheduler, optimizer, count_steps)
        if isinstance(scheduler, dict):
            return scheduler
        if isinstance(scheduler, ReduceLROnPlateau):
            return {"scheduler": AfterValidation(scheduler)}
        return {"scheduler": scheduler, "interval": self.scheduler_interval}

    def _count_scheduled(self, trainer: Trainer) -> float:
        n_steps = trainer.estimated_stepping_batches
        if self.scheduler_interval == "step":
            return n_steps
        if trainer.train_dataloader is None:  # a fit that counts in steps has not needed it so far
            trainer.fit_loop.setup_data()
        return math.ceil(n_steps / math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches))

    def configured(self, module: LightningModule, lr: float, is_svm: bool) -> Any:
        """What the module's `configure_optimizers` returns."""
        parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
        if not parameters:
            raise InputError("The module has no parameters to train. Unfreeze some with requires_grad_().")
        trainer = module._trainer  # noqa: SLF001
        # Under mixed precision a fused optimiser gets scaled gradients, which cannot be clipped.
        may_fuse = trainer is not None and not trainer.gradient_clip_val
        factory = self.optimizer or optim.AdamW
        optimizer = _new_optimizer(factory, parameters, lr, self.weight_decay, is_svm, may_fuse)
        if schedule := self._schedule(optimizer, lambda: self._count_scheduled(module.trainer)):
            return {"optimizer": optimizer, "lr_scheduler": schedule}
        return optimizer


def clip_gradients(module: nn.Module, members: Members, limit: float | None, algorithm: str | None) -> None:
    """A norm is limited member by member, so that one's gradient never shrinks another's."""
    if not limit:
        return
    if algorithm == "value":
        nn.utils.clip_grad_value_(module.parameters(), limit)
        return
    of_members = {id(parameter) for parameter in members.parameters()}
    if others := [parameter for parameter in module.parameters() if id(parameter) not in of_members]:
        nn.utils.clip_grad_norm_(others, limit)  # a subclass may have layers of its own
    if not isinstance(members, StackedEnsemble):
        for member in members:
            nn.utils.clip_grad_norm_(member.parameters(), limit)
        return
    gradients = [value.grad for value in members.parameters() if value.grad is not None]
    norms = torch.stack([gradient.flatten(1).square().sum(1) for gradient in gradients]).sum(0).sqrt()
    shrink = (limit / (norms + 1e-6)).clamp(max=1)
    for gradient in gradients:
        gradient.mul_(shrink.view(-1, *[1] * (gradient.ndim - 1)))
