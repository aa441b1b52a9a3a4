"""What the `predict_step` of a user's LightningModule gives, as the columns that are scored."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from doa_torch.datamodules.fold import Fold
from doa_torch.errors import InputError
from doa_torch.evaluation.held_out import Columns, class_columns, testable_parts
from doa_torch.targets.outputs import Classes, Output


def _of_target(given: Any, name: str, is_joint: bool) -> Tensor:
    """One batch's. A dict holds them under `probabilities` or `prediction`, and with several targets by name."""
    if isinstance(given, Mapping) and not (is_joint and name in given):
        for key in ("probabilities", "prediction"):
            if key in given and not (isinstance(given[key], Mapping) and name not in given[key]):
                return _of_target(given[key], name, is_joint)
    elif isinstance(given, Mapping):
        return _of_target(given[name], name, False)
    elif isinstance(given, Tensor | np.ndarray) and not is_joint:
        return torch.as_tensor(given).detach().cpu().float()
    wanted = (
        "a dict with a tensor for each target"
        if is_joint
        else "a tensor, or a dict with one under 'prediction'"
    )
    found = f"the keys {list(given)}" if isinstance(given, Mapping) else f"a {type(given).__name__}"
    raise InputError(f"predict_step must return {wanted}, and for {name} it gave {found}.")


def _of_classes(values: Tensor, output: Classes) -> Columns:
    """`values` is (n, n_classes), of probabilities or logits, or (n, 1)."""
    codes = torch.tensor(output.codes, dtype=torch.float32)
    if values.shape[1] == 1:
        given = values[:, 0]
        if torch.isin(given, codes).all():
            values = (given[:, None] == codes).float()
        elif output.n_outputs == 2 and ((given >= 0) & (given <= 1)).all():
            values = torch.stack([1 - given, given], -1)
        else:
            raise InputError(
                f"predict_step gave {given[~torch.isin(given, codes)][0]:g}, which is no class of {output.name}. "
                f"Return one of {output.codes}, or (batch, {output.n_outputs}) of logits or probabilities."
            )
    are_probabilities = (values >= 0).all() and torch.allclose(values.sum(-1), torch.tensor(1.0), atol=0.02)
    probabilities = values if are_probabilities else values.softmax(-1)
    return class_columns(probabilities.numpy(), output) | {
        "prediction": codes[probabilities.argmax(-1)].numpy()
    }


def _columns(values: Tensor, output: Output, n_rows: int, context: int | None) -> Columns:
    shape = tuple(values.shape)
    widths = {1, output.n_outputs}
    has_each_window = values.ndim == 3 or (values.ndim == 2 and values.shape[1] not in widths)
    if context and has_each_window and values.shape[1] == context:
        values = values[:, -1]
    values = values.reshape(len(values), -1)
    if len(values) != n_rows or values.shape[1] not in widths:
        raise InputError(
            f"predict_step gave {shape} in all for {n_rows} rows of {output.name}. Return (batch,) or "
            f"(batch, {output.n_outputs}), with one row for each of the batch's."
        )
    if not values.isfinite().all():
        raise InputError(
            f"predict_step gave NaN or infinity for {output.name}. Check that training has not diverged."
        )
    if isinstance(output, Classes):
        return _of_classes(values, output)
    return {"prediction": values[:, 0].numpy()}


def on_test_rows(columns: Columns, predicted: np.ndarray, fold: Fold) -> Columns:
    """The columns are for the windows at the positions `predicted`. Any other test row gets no prediction."""
    places = pd.Index(predicted).get_indexer(fold.windows.positions[fold.test])
    return {key: np.where(places < 0, np.nan, found[places]) for key, found in columns.items()} | {
        "row": fold.test
    }


def predicted_columns(fold: Fold, batches: list[Any]) -> Iterator[tuple[str, Columns]]:
    """Each target's. `batches` are for the fold's clean test rows."""
    windows = fold.windows
    predicted = windows.positions[fold.test[windows.rows.learnable[fold.test]]]
    for name, part in testable_parts(fold):
        values = torch.cat(
            [torch.atleast_1d(_of_target(batch, name, windows.output.is_joint)) for batch in batches]
        )
        columns = _columns(values, part.windows.output, len(predicted), windows.recipe.context)
        yield name, on_test_rows(columns, predicted, part)
