"""The scores of inner folds, pooled for each outer fold. They see the labels of its training patients alone."""

import numpy as np
import pandas as pd

from doa_torch.evaluation.headlines import HEADLINES
from doa_torch.evaluation.scoring import pooled_scores
from doa_torch.targets.outputs import Output
from doa_torch.targets.rows import Rows


def inner_scores(
    output: Output, rows: Rows, predictions: pd.DataFrame, outer_of_split: np.ndarray
) -> pd.DataFrame:
    """A row of split, metric and value for each outer fold and headline score. `predictions` are the inner folds'."""
    lines = []
    for outer, table in predictions.groupby(outer_of_split[predictions.split]):
        tested = rows.at(table.row.to_numpy())
        labelled = table.assign(subject=tested.subject, target=tested.target, conscious=tested.conscious)
        scores = pooled_scores(output, labelled.drop(columns="row"))
        lines += [(outer, metric, scores.get(metric, np.nan)) for metric in HEADLINES[output.kind]]
    return pd.DataFrame(lines, columns=["split", "metric", "value"]).dropna()
