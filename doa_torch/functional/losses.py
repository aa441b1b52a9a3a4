"""The objective of a support vector machine."""

from torch import Tensor


def svm_objective(
    scores: Tensor, target: Tensor, weight: Tensor, C: float = 1.0, sample_weight: Tensor | None = None
) -> Tensor:
    """|weight|^2 / 2 + C * the summed hinge loss, as libsvm defines it.

    `scores`, `target` (0 or 1) and `sample_weight` are (..., n_samples), `weight` is (..., n_inputs),
    and the result is (...).
    """
    hinge = (1 - (2 * target - 1) * scores).relu()
    if sample_weight is not None:
        hinge = hinge * sample_weight
    return weight.square().sum(-1) / 2 + C * hinge.sum(-1)
