"""One Lightning fit for a group of members, shared among the run's processes."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.progress import progress_bar
from doa_torch.training.bags import ModelSettings
from doa_torch.training.batches import Batches, MemberData
from doa_torch.training.checkpoint import Checkpoint
from doa_torch.training.cluster import Cluster
from doa_torch.training.members import Loop, Stack, State, is_stackable, unstack
from doa_torch.training.module import MembersModule


class Group(NamedTuple):
    name: str  # unique within the run
    state: State
    new_member: Callable[[], nn.Module]
    kind: str
    n_outputs: int
    batches: Callable[[slice], Batches]  # for some of the members
    seed: int
    streams_windows: bool = False


class _Advance(Callback):
    def __init__(self, advance: Callable[[], None]) -> None:
        self.advance = advance

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.advance()


@contextmanager
def _collecting_cycles() -> Iterator[None]:
    """A Trainer refers to itself, so finished ones would pile up with their batches until a full collection."""
    gc.freeze()  # searching only the new objects takes milliseconds
    try:
        yield
    finally:
        gc.collect()
        gc.unfreeze()


@dataclass(frozen=True)
class Engine:
    cluster: Cluster
    checkpoints: Path
    checkpoint_every_s: float = 30.0
    logger: Logger | None = None

    @_collecting_cycles()
    def fit(self, group: Group, settings: ModelSettings) -> tuple[State, Tensor]:
        """The trained state, and the members' mean loss at each step.

        Our own members are independent, so each process trains some of them and nothing is synchronised.
        A user's module may be one large network, so there DDP divides each batch instead.
        """
        cluster, template = self.cluster, group.new_member()
        n_members = len(next(iter(group.state.values())))
        if not is_stackable(template):
            members = Loop(unstack(group.state, group.new_member, list(range(n_members))), group.n_outputs)
            state, curve = self._fit(
                members, template, group, slice(None), settings, group.name, cluster.trainer
            )
            return state, curve / n_members

        mine = slice(n_members * cluster.rank // cluster.size, n_members * (cluster.rank + 1) // cluster.size)
        outcome = None
        if mine.start < mine.stop:
            alone = {
                "strategy": SingleDeviceStrategy(cluster.device),
                "plugins": LightningEnvironment(),
                "num_nodes": 1,
            }
            alone |= {
                "accelerator": cluster.device.type,
                "devices": [cluster.device.index] if cluster.device.index else 1,
            }
            stack = Stack({name: value[mine] for name, value in group.state.items()}, template)
            name = f"{group.name}-{mine.start}-{mine.stop}"
            outcome = self._fit(stack, template, group, mine, settings, name, cluster.trainer | alone)
        states, curves = zip(*filter(None, cluster.gather(outcome)))
        return {name: torch.cat([state[name] for state in states]) for name in group.state}, torch.stack(
            curves
        ).sum(0) / n_members

    def _fit(
        self,
        members: Stack | Loop,
        template: nn.Module,
        group: Group,
        mine: slice,
        settings: ModelSettings,
        name: str,
        arguments: dict[str, Any],
    ) -> tuple[State, Tensor]:
        module = MembersModule(members, template, group.kind, settings, group.name, group.seed)
        checkpoint = Checkpoint(self.checkpoints / f"{name}.safetensors", self.checkpoint_every_s, module)
        if steps := range(checkpoint.step, settings.steps):
            quiet: dict[str, Any] = dict.fromkeys(
                ("enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
            )
            with progress_bar(f"Training {group.name}", len(steps)) as advance:
                try:
                    trainer = Trainer(
                        **arguments,
                        **quiet,
                        max_epochs=1,
                        use_distributed_sampler=False,
                        logger=self.logger or False,
                        callbacks=[checkpoint, _Advance(advance)],
                        default_root_dir=self.checkpoints,
                    )
                except TypeError as error:
                    raise InputError(f"trainer: {error}. The length of training is model.steps.") from error
                workers = self.cluster.workers if group.streams_windows else 0
                trainer.fit(module, datamodule=MemberData(group.batches(mine), steps, workers))
        state = members.stacked()
        if not all(value.isfinite().all() for value in state.values()):
            raise InputError(f"Training {group.name} diverged. Lower model.lr.")
        return state, module.curve.cpu()
