"""The one place that makes a `Model`: it chooses among trained members, calibrates them, and records what they saw."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.bags import draw_bags
from doa_torch.datamodules.fold import Fold
from doa_torch.ensembles.members import Members, copied
from doa_torch.ensembles.record import Record, fingerprint
from doa_torch.ensembles.settings import EnsembleSettings
from doa_torch.errors import InputError
from doa_torch.models.members import member_outputs, with_covariates
from doa_torch.models.model import Model
from doa_torch.models.origin import Origin
from doa_torch.nn import StackedEnsemble
from doa_torch.nn.batched import Layers
from doa_torch.nn.copying import clone
from doa_torch.nn.ensemble import best_members
from doa_torch.pipeline.plain import by_stored_name, from_plain
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.specs import Blueprint, Spec, spec_of
from doa_torch.targets.base import LabelSettings, Target
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.outputs import Output
from doa_torch.targets.rows import has_label

_OUTPUTS_AT_ONCE = 2**18
_ROWS_AT_ONCE = 512  # for a user's module, whose working memory is unknown
_REAL_ROWS = 16


@dataclass(eq=False)
class FittedEnsemble:
    """A fold's members by head, with the scaler and the output that they learn under.

    `max_rows` is how many rows of a bag training takes. A fitted task gives its `record`, and says whether this
    `is_own_fold`.
    """

    settings: EnsembleSettings
    fold: Fold
    scaler: Scaler
    output: Output
    members: dict[str, Members]
    max_rows: float
    record: Record | None = None
    is_own_fold: bool = True

    @cached_property
    def origin(self) -> Origin:
        if self.record:
            return self.record.origin
        return self.fold.origin

    @cached_property
    def target(self) -> Target:
        target = self.fold.windows.target
        if self.record:
            return replace(target, settings=LabelSettings(**self.record.labels))
        return target

    @cached_property
    def heads(self) -> dict[str, Head]:
        return self.output.heads(self.fold.windows.pipeline)

    @torch.no_grad()
    def outputs(self, positions: np.ndarray, which: Sequence[int] | None = None) -> Iterator[Tensor]:
        """Members of the main head on some rows, some members at a time: (n_members, n, n_outputs).

        They are on the scaler's device.
        """
        members = self.members[MAIN]
        device = self.scaler.mean.device
        given = [self.scaler(self.fold.table.take(positions).to(device)).float()]
        if (covariates := self.fold.covariates_at(positions)) is not None:
            given.append(self.fold.covariates.standardised(covariates).to(device))
        numbers = list(range(len(members)) if which is None else which)
        if isinstance(members, StackedEnsemble):
            template, parameters = members.layers
            chosen = [values[numbers].to(device, torch.float32) for values in parameters]
            step = max(1, _OUTPUTS_AT_ONCE * self.fold.table.working_scale // len(positions))
            for some in zip(*(values.split(step) for values in chosen)):
                yield Layers(template, some).transposed_outputs(with_covariates(*given)).mT
            return
        for number in numbers:
            member = copied(members, [number])[0].to(device, torch.float32).eval()
            pieces = zip(*(values.split(_ROWS_AT_ONCE) for values in given))
            outputs = [member_outputs(member, x, self.output, *rest) for x, *rest in pieces]
            yield torch.cat(outputs)[None]

    @cached_property
    def best(self) -> list[int]:
        """The members to keep, ranked by their out-of-bag score: on the training rows that they did not draw."""
        n_members = len(self.members[MAIN])
        if self.settings.keep == 1 or n_members == 1:
            return list(range(n_members))
        if self.record and not self.is_own_fold:
            if self.record.best is None:
                raise InputError(
                    "The best members are not chosen yet. Give the data module that the task was fitted on."
                )
            return self.record.best
        fold = self.fold
        device = self.scaler.mean.device
        labels = fold.sample_labels
        target = self.output.encode(labels).to(device)
        is_labelled = torch.from_numpy(has_label(labels.numpy())).to(device)
        # Each position's place in the sample. The one after its end takes all that are not in it.
        places = torch.full((fold.table.layout.offsets[-1],), len(labels))
        places[fold.windows.positions[fold.sample]] = torch.arange(len(labels))
        bagging = self.settings.bagging(fold, self.heads[MAIN], n_members)
        assert bagging  # several members always have bags
        bags = places[draw_bags(fold, self.heads[MAIN], bagging, self.max_rows).positions].to(device)
        scores: list[Tensor] = []
        n_done = 0
        for outputs in self.outputs(fold.sample_positions):
            drawn = bags[n_done : n_done + len(outputs)]
            unseen = torch.ones(len(outputs), len(labels) + 1, device=device).scatter_(1, drawn, 0)
            unseen = unseen[:, :-1] * is_labelled
            scores.append((self.output.merits(outputs.mT, target) * unseen).nansum(-1) / unseen.sum(-1))
            n_done += len(outputs)
        ranked = torch.cat(scores).cpu()
        if ranked.isnan().all():
            raise InputError(
                "keep ranks members on rows outside their draw, and there are none. "
                "Use draw=balanced with more data, or keep=1."
            )
        return best_members(ranked.nan_to_num(-math.inf), self.settings.keep)

    @cached_property
    def calibrated(self) -> Output:
        if self.record and not self.is_own_fold:
            fields = {
                key: value for key, value in self.record.calibration.items() if hasattr(self.output, key)
            }
            return replace(
                self.output, **from_plain(fields, by_stored_name(map(type, self.output.parts.values())))
            )
        fold = self.fold
        # A pretrained model keeps what it has learnt, and an older one's pipeline lacks the signs.
        is_pretrained = self.settings.pretrained or fold.windows.pretrained
        if self.output.learns_from_signs and not is_pretrained:
            signs = fold.windows.table.signs(fold.windows.positions[fold.sample])
            return self.output.fitted_to_signs(signs, fold.windows.rows[fold.sample], fold.seed)
        if not self.output.needs_calibration:
            return self.output
        outputs = torch.cat(list(self.outputs(self.fold.sample_positions, self.best))).cpu()
        return self.output.calibrated(outputs, self.output.encode(self.fold.sample_labels))

    def _member_spec(self, arguments: Mapping[str, Any] | None) -> Spec:
        source = self.settings.source
        if isinstance(source, Model):
            return source.member_spec
        # A file cannot name a lambda, or an argument that is a module. It can name the class of what was built.
        if isinstance(source, Blueprint) and source.can_be_stored:
            return source.spec | dict(arguments or {})
        members = self.members[MAIN]
        if isinstance(members, StackedEnsemble):
            return spec_of(members.template, arguments)
        return spec_of(copied(members, [0])[0], arguments)

    def model(self, arguments: Mapping[str, Any] | None = None) -> Model:
        """On the scaler's device. It shares the fold's pipeline and the scaler."""
        fold = self.fold
        members = {
            name: copied(self.members[name], self.best if name == MAIN else None) for name in self.heads
        }
        spec = self._member_spec(arguments)
        model = Model(
            fold.table.pipeline,
            self.scaler,
            members,
            self.calibrated,
            self.target,
            spec,
            self.origin,
            fold.covariates,
        )
        model.ensembles.to(self.scaler.mean.device, torch.float32)
        return model

    def own_model(self, arguments: Mapping[str, Any] | None = None) -> Model:
        """The same on the CPU, sharing nothing."""
        model = clone(self.model(arguments)).cpu().float()
        rows = self.fold.windows.rows
        clean = np.flatnonzero(rows.usable)
        spread = clean[:: math.ceil(len(clean) / _REAL_ROWS)]
        model.real_rows = self.fold.table.take(self.fold.windows.positions[spread]).cpu()
        return model


def after_fit(
    record: Record | None,
    settings: EnsembleSettings,
    fold: Fold,
    scaler: Scaler,
    output: Output,
    members: dict[str, Members],
) -> FittedEnsemble:
    """That of a task which a Trainer has fitted. On other data than its own, its `record` has the choices made."""
    if (
        record and not record.rows and not settings.pretrained
    ):  # it has been set up, and got its weights elsewhere
        record = None
    is_own_fold = len(fold.train) > 0 and (record is None or record.rows == fingerprint(fold))
    if record is None:  # it was fitted on plain loaders, which this fold has to stand for
        record = Record.of(fold.table.pipeline, fold.windows.target, output, fold.origin, seed=fold.seed)
    if is_own_fold and fold.seed != record.seed:
        fold = replace(fold, seed=record.seed)
    return FittedEnsemble(settings, fold, scaler, output, members, record.reach, record, is_own_fold)
