"""The Lightning module that moves a whole group of members with each step."""

import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn import functional

from doa_torch.functional.losses import svm_objective
from doa_torch.nn import LinearSVM
from doa_torch.training.bags import ModelSettings
from doa_torch.training.batches import Batch
from doa_torch.training.members import Loop, Stack

_HUBER_BETA = 0.2  # four index points
_LOG_EVERY = 10


class _CrossEntropy(torch.autograd.Function):
    """Half the time of `log_softmax` and `gather`, which matters when the networks are tiny."""

    @staticmethod
    def forward(ctx: Any, logits: Tensor, target: Tensor) -> Tensor:
        shares = logits.transpose(0, 1).softmax(0)  # classes lead, so that each pass runs along a long axis
        classes = torch.arange(len(shares), dtype=shares.dtype, device=shares.device)[:, None, None]
        wanted = torch.eq(target.to(shares.dtype), classes, out=torch.empty_like(shares))
        right = (shares * wanted).sum(0)
        ctx.save_for_backward(shares.sub_(wanted).transpose(0, 1))
        return right.clamp_min_(1e-30).log_().neg_()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (errors,) = ctx.saved_tensors
        return torch.mul(errors, gradient[:, None], out=errors.new_empty(errors.shape)), None


def row_losses(kind: str, outputs: Tensor, target: Tensor) -> Tensor:
    """(n_members, n_outputs, batch) and (n_members, batch) -> (n_members, batch)."""
    if kind == "classes":
        return _CrossEntropy.apply(outputs, target)
    if kind == "value":
        return functional.smooth_l1_loss(outputs[:, 0], target, reduction="none", beta=_HUBER_BETA)
    return functional.binary_cross_entropy_with_logits(outputs[:, 0], target, reduction="none")


class MembersModule(LightningModule):
    """The loss is the sum of the members' own, and Adam works element by element, so none affects another."""

    curve: Tensor

    def __init__(
        self,
        members: Stack | Loop,
        template: nn.Module,
        kind: str,
        settings: ModelSettings,
        name: str,
        seed: int,
    ) -> None:
        super().__init__()
        self.members, self.kind, self.settings, self.name, self.seed = members, kind, settings, name, seed
        self.svm_c = template.C if isinstance(template, LinearSVM) else None
        self.register_buffer("curve", torch.zeros(settings.steps))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # A hinge's gradient shrinks fast, and Adam must forget as fast.
        betas = (0.7, 0.9) if self.svm_c else (0.9, 0.999)
        return torch.optim.AdamW(
            self.parameters(), self.settings.lr, betas, weight_decay=self.settings.weight_decay, fused=True
        )

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return (
            batch
            if device.type == "cpu"
            else Batch(batch.step, *(part.to(device, non_blocking=True) for part in batch[1:4]))
        )

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        rate = self.settings.lr * (1 + math.cos(math.pi * batch.step / self.settings.steps)) / 2
        self.trainer.optimizers[0].param_groups[0]["lr"] = rate
        inputs, target, weights = batch[1:4]
        if isinstance(self.members, Loop):
            torch.manual_seed(self.seed + batch.step)  # dropout must repeat after a resume
            mine = slice(self.trainer.global_rank % target.shape[1], None, self.trainer.world_size)
            inputs, target, weights = (
                inputs[:, mine],
                target[:, mine],
                weights[:, mine] * self.trainer.world_size,
            )
            outputs = self.members(inputs).float()
        else:
            outputs = self.members(inputs, batch.columns).float()
        if self.svm_c and isinstance(self.members, Stack):
            losses = svm_objective(outputs, target, self.members.values[0], self.svm_c, weights)
        else:
            losses = (row_losses(self.kind, outputs, target) * weights).sum(-1) / batch.weights.sum(-1)
        loss = losses.sum()
        self.curve[batch.step] = loss.detach()
        if self.logger and batch.step % _LOG_EVERY == 0:
            self.logger.log_metrics({f"loss/{self.name}": float(loss.detach()) / len(losses)}, batch.step)
        return loss
