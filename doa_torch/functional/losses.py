"""The objective of a support vector machine."""

import torch
from torch import Tensor

from doa_torch.functional.blocks import less


def svm_objective(
    scores: Tensor, target: Tensor, weight: Tensor, C: float, sample_weight: Tensor | None
) -> Tensor:
    """|weight|^2 / 2 + C * the summed hinge loss, as libsvm defines it; one class against the rest.

    `scores` is (..., n_outputs, n), `target` and `sample_weight` are (..., n), `weight` is
    (..., n_outputs, n_inputs), and the result is (...).
    """
    if scores.shape[-2] == 1:
        positive = target[..., None, :].to(scores.dtype).clamp_min(0).sign()
    else:
        positive = (target[..., None, :] == torch.arange(scores.shape[-2], device=scores.device)[:, None]).to(
            scores.dtype
        )
    # The hinge is linear where it is not zero, so autograd needs one product.
    slopes = positive.mul_(-2).add_(1)
    active = less(-slopes * scores.detach(), 1.0, scores.dtype)
    if sample_weight is not None:
        active = active * sample_weight[..., None, :]
    hinge = torch.addcmul(active, active * slopes, scores)
    return weight.square().sum((-2, -1)) / 2 + C * hinge.sum((-2, -1))
