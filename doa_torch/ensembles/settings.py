"""How an ensemble's members are made, and what each of them trains on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from doa_torch.datamodules.bags import Bagging
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.side_by_side import fitted_scaler
from doa_torch.datamodules.splits import seed_of
from doa_torch.ensembles.members import Members
from doa_torch.errors import InputError, require_choice, require_integer, require_positive
from doa_torch.models.members import new_member, sizes_of
from doa_torch.models.model import Model
from doa_torch.nn import MLP, BaggedEnsemble, Probe, StackedEnsemble
from doa_torch.nn.batched import is_stackable
from doa_torch.nn.copying import clone
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.specs import Blueprint, name_of
from doa_torch.setting_limits import MAX_MEMBERS, require_weights
from doa_torch.targets.heads import MAIN, Head


def _random_stack(template: nn.Module, n_members: int, seeds: Sequence[int]) -> StackedEnsemble:
    """So many members for each seed. Their weights do not depend on the other seeds."""
    state = {
        name: torch.zeros(len(seeds) * n_members, *value.shape) for name, value in template.named_parameters()
    }
    if isinstance(template, MLP):
        weights = [values for values in state.values() if values.ndim == 3]
        for seed, *parts in zip(seeds, *(values.split(n_members) for values in weights)):
            generator = torch.Generator().manual_seed(seed)
            for part in parts:
                part.uniform_(-1, 1, generator=generator)
        for values in weights:
            values.div_(math.sqrt(values.shape[-1]))
    return BaggedEnsemble([template]).stacked().with_state(state)


@dataclass(frozen=True, eq=False)
class EnsembleSettings:
    """The fields are a task's arguments, with `source` for its `module`."""

    source: nn.Module | Blueprint
    n_members: int | None
    draw: str | None
    per_class: int | None
    class_weight: str | None
    keep: float
    scaling: str
    freeze: Sequence[str]
    compile: bool

    def __post_init__(self) -> None:
        require_choice("draw", self.draw, (None, "all", "balanced", "bootstrap"))
        require_choice("class_weight", self.class_weight, (None, "balanced"))
        require_choice("scaling", self.scaling, ("each", "shared", "none"))
        require_choice("compile", self.compile, (True, False))
        require_positive("keep", self.keep, 1)
        if self.per_class is not None:
            require_integer("per_class", self.per_class, 1)
        if self.n_members is not None:
            require_integer("n_members", self.n_members, 1, MAX_MEMBERS)
            if not isinstance(self.source, Blueprint):
                raise InputError(
                    "n_members needs a class to build them from. Give module as partial(MLP, ...)."
                )
        if self.freeze and not self.pretrained:
            raise InputError(
                "freeze would keep random weights. Give a Model to start from, as with pretrained=RUN_DIR."
            )

    @property
    def pretrained(self) -> Model | None:
        return self.source if isinstance(self.source, Model) else None

    @property
    def weighs_classes(self) -> bool:
        """Whether the loss must. A balanced draw has evened them already."""
        return bool(self.class_weight) and self.draw != "balanced"

    def given(self, head_name: str) -> list[nn.Module]:
        """The members of a head that the user has made."""
        if self.pretrained:
            return list(self.pretrained.ensembles[head_name])  # type: ignore[call-overload]
        if head_name != MAIN:
            raise InputError(
                f"This target has a further head, {head_name}, which one module cannot serve. Give the task a class "
                "to build all members from, such as partial(MLP, hidden=[32])."
            )
        if isinstance(self.source, BaggedEnsemble):
            return list(self.source)
        return [self.source]  # type: ignore[list-item]

    def learns(self, head_name: str) -> bool:
        """Whether a head has anything to train."""
        if isinstance(self.source, Blueprint):
            return True
        return any(value.requires_grad for member in self.given(head_name) for value in member.parameters())

    def unfreeze(self, model: Model) -> None:
        """Let a frozen model's heads learn, except for the parts in `freeze`."""
        parts = [
            name for name, _ in (*model.members[0].named_modules(), *model.members[0].named_parameters())
        ]
        known = {*model.heads, *parts, *(f"{head}.{part}" for head in model.heads for part in parts)}
        if unknown := [part for part in self.freeze if not part or part not in known]:
            holders = [name.rpartition(".")[0] or name for name, _ in model.members[0].named_parameters()]
            choices = ", ".join([*model.heads, *dict.fromkeys(holders)])
            raise InputError(f"freeze: the model has no part {unknown[0]!r}. Choose from: {choices[:300]}.")
        is_frozen = not any(parameter.requires_grad for parameter in model.members.parameters())
        prefixes = tuple(f"{part}." for part in self.freeze)
        for head_name, head in model.heads.items():
            for member in self.given(head_name):
                for name, parameter in member.named_parameters():
                    stays = f"{name}.".startswith(prefixes) or f"{head_name}.{name}.".startswith(prefixes)
                    # A model that came wholly frozen thaws. Of any other, the user's own choice stands.
                    may_learn = is_frozen or parameter.requires_grad
                    parameter.requires_grad_(may_learn and head.tunable and not stays)

    def new_members(self, folds: Sequence[Fold], head_name: str, head: Head) -> Members:
        """As they are before training, those of one fold after another's. Ours come stacked."""
        if not isinstance(self.source, Blueprint):
            given = self.given(head_name)
            if not is_stackable(*given):
                return BaggedEnsemble(clone(member) for _ in folds for member in given)
            stack = BaggedEnsemble(given).stacked()
            return stack.with_state(
                {name: torch.cat([values] * len(folds)) for name, values in stack.state().items()}
            )
        sizes = sizes_of(head, folds[0].windows.recipe, len(folds[0].covariates))
        return self.built(sizes, head.share, [seed_of(fold.seed, head_name) for fold in folds])

    def built(self, sizes: dict[str, Any], share: float = 1.0, seeds: Sequence[int] = (0,)) -> Members:
        assert isinstance(self.source, Blueprint)
        n_members = math.ceil((self.n_members or 1) * share)
        with torch.random.fork_rng(devices=[]):
            template = new_member(self.source, sizes)
            if not isinstance(template, nn.Module) or not list(template.parameters()):
                raise InputError(f"{self.source.spec['_target_']} gives no module with parameters to train.")
            if n_members > 1:
                n_weights = sum(
                    parameter.numel() for parameter in template.parameters() if not is_lazy(parameter)
                )
                require_weights(f"{n_members:,} members", n_members * n_weights)
            if is_stackable(template):
                return _random_stack(template, n_members, seeds)
            members = BaggedEnsemble()
            for seed in seeds:
                torch.default_generator.manual_seed(seed)
                members.extend(new_member(self.source, sizes) for _ in range(n_members))
            return members

    def new_scaler(self, folds: Sequence[Fold]) -> Scaler:
        """For the features of one fold after another's."""
        if self.pretrained:
            return Scaler.joined([self.pretrained.scaler] * len(folds)).to(folds[0].table.device)
        return fitted_scaler(folds, self.input_scaling)

    @property
    def input_scaling(self) -> str:
        """An encoder has learnt on batches as they come."""
        if isinstance(self.source, Blueprint):
            has_probe = self.source.spec["_target_"] == name_of(Probe)
        else:
            has_probe = any(isinstance(part, Probe) for part in self.source.modules())
        return "none" if has_probe else self.scaling

    def bagging(self, fold: Fold, head: Head, n_members: int) -> Bagging | None:
        """None if the one member simply passes over all rows, in a new order each time."""
        draw = self.draw
        has_own_sampler = type(head) is not Head
        if not draw and n_members > 1:
            draw = "bootstrap"
        if not (draw or self.class_weight or has_own_sampler):
            return None
        # A dense row has many labels, which the task weighs one by one.
        weighs_rows = self.class_weight is not None and not fold.windows.dense
        return Bagging(n_members, draw or "all", self.per_class, weighs_rows)
