"""Sample and approximate entropy: how often stretches of a signal that are alike stay alike."""

import torch
from torch import Tensor

from doa_torch.errors import require_integer, require_positive
from doa_torch.functional.blocks import by_blocks, require_window
from doa_torch.functional.dispatch import custom_op

MAX_ORDER = 32  # the CPU kernel holds a template within half a word
_TEMPLATES_AT_ONCE = 32  # so that memory grows with the window, and not with its square


def require_templates(order: int, tolerance: float) -> None:
    require_integer("order", order, 1, MAX_ORDER)
    require_positive("tolerance", tolerance)


def _templates_fit(n_times: int, order: int, tolerance: float) -> tuple[int, ...]:
    if not (1 <= order <= MAX_ORDER and order + 2 <= n_times < 2**31 and tolerance > 0):
        raise ValueError(f"{n_times} samples hold no two templates of order {order} within {tolerance}.")
    return ()


def _radius(rows: Tensor, tolerance: float) -> Tensor:
    """(n_rows,), and not finite for a broken row."""
    centred = rows - rows.mean(-1, keepdim=True)
    return tolerance * centred.square().mean(-1).sqrt()


def _matches(rows: Tensor, radius: Tensor, length: int, n_templates: int) -> Tensor:
    """(n_rows, n_templates): how many of the first templates of `length` samples match each, itself included."""
    counts = []
    for start in range(0, n_templates, _TEMPLATES_AT_ONCE):
        size = min(_TEMPLATES_AT_ONCE, n_templates - start)
        samples = rows[:, start : start + size + length - 1]
        close = (samples[:, :, None] - rows[:, None, :]).abs() <= radius[:, None, None]
        alike = close[:, :size, :n_templates]
        for place in range(1, length):
            alike = alike & close[:, place : place + size, place : place + n_templates]
        counts.append(alike.sum(-1))
    return torch.cat(counts, -1).to(rows.dtype)


def _row_cost(x: Tensor, order: int) -> int:
    return 2 * (_TEMPLATES_AT_ONCE + order) * x.shape[-1]


@custom_op("regularity", _templates_fit)
def template_sample_entropy(x: Tensor, order: int, tolerance: float) -> Tensor:
    def entropy(rows: Tensor) -> Tensor:
        exact = rows.double()  # on quantised EEG, one rounded distance would stand for thousands of pairs
        radius = _radius(exact, tolerance)
        n_templates = rows.shape[-1] - order
        short_pairs = _matches(exact, radius, order, n_templates).sum(-1) - n_templates
        long_pairs = _matches(exact, radius, order + 1, n_templates).sum(-1) - n_templates
        return (short_pairs / long_pairs).log().where(radius.isfinite(), torch.nan).to(rows.dtype)

    return by_blocks(entropy, x, _row_cost(x, order))


@custom_op("regularity", _templates_fit)
def template_approximate_entropy(x: Tensor, order: int, tolerance: float) -> Tensor:
    def mean_log_share(rows: Tensor, radius: Tensor, length: int) -> Tensor:
        n_templates = rows.shape[-1] - length + 1
        return (_matches(rows, radius, length, n_templates) / n_templates).log().mean(-1)

    def entropy(rows: Tensor) -> Tensor:
        exact = rows.double()
        radius = _radius(exact, tolerance)
        nats = mean_log_share(exact, radius, order) - mean_log_share(exact, radius, order + 1)
        return nats.where(radius.isfinite(), torch.nan).to(rows.dtype)

    return by_blocks(entropy, x, _row_cost(x, order))


def sample_entropy(x: Tensor, order: int = 2, tolerance: float = 0.2) -> Tensor:
    """Sample entropy (Richman and Moorman 2000).

    A template is a run of samples. Two match if no sample of one is further than the tolerance from its fellow in the
    other. The entropy is minus the log of the share of matching pairs that still match with one sample more.

    Args:
        x: Windows, (..., n_times).
        order: The samples in a template, from 1 to 32.
        tolerance: A share of each window's standard deviation.

    Returns:
        (...), in nats, with no gradient. A constant gives 0, and a window with a NaN gives NaN. Too short a window may
        hold no match: then it is infinite if only the longer templates have none, and otherwise NaN.

    Example:
        >>> sample_entropy(torch.tensor([1.0, 2, 1, 2, 1, 2, 1, 3]))
        tensor(0.4055)
    """
    require_templates(order, tolerance)
    require_window(x, order + 2, f"sample entropy of order {order}")
    return template_sample_entropy(x, order, float(tolerance))


def approximate_entropy(x: Tensor, order: int = 2, tolerance: float = 0.2) -> Tensor:
    """Approximate entropy (Pincus 1991).

    Templates match as in `sample_entropy`, but each also matches itself. The entropy is the fall in the mean log share
    of matches when they grow by one sample. It is always defined, and biased low in short windows.

    Args:
        x: Windows, (..., n_times).
        order: The samples in a template, from 1 to 32.
        tolerance: A share of each window's standard deviation.

    Returns:
        (...), in nats, with no gradient. A constant gives 0, and a window with a NaN gives NaN.

    Example:
        >>> approximate_entropy(torch.tensor([1.0, 2, 1, 2, 1, 2, 1, 3]))
        tensor(0.0072)
    """
    require_templates(order, tolerance)
    require_window(x, order + 2, f"approximate entropy of order {order}")
    return template_approximate_entropy(x, order, float(tolerance))
