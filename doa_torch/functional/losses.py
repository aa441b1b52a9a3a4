"""The objective of a support vector machine."""

import torch
from torch import Tensor


def svm_objective(
    scores: Tensor, target: Tensor, weight: Tensor, C: float, sample_weight: Tensor | None
) -> Tensor:
    """|weight|^2 / 2 + C * the summed hinge loss, as libsvm defines it; one class against the rest.

    `scores` is (..., n_outputs, n), `target` and `sample_weight` are (..., n), `weight` is
    (..., n_outputs, n_inputs), and the result is (...).
    """
    classes = torch.arange(scores.shape[-2], device=scores.device)[:, None]
    positive = target[..., None, :] > 0 if len(classes) == 1 else target[..., None, :] == classes
    hinge = (1 - (2 * positive.to(scores.dtype) - 1) * scores).relu()
    if sample_weight is not None:
        hinge = hinge * sample_weight[..., None, :]
    return weight.square().sum((-2, -1)) / 2 + C * hinge.sum((-2, -1))
