"""A data module's rows as a DataFrame."""

import numpy as np
import pandas as pd

from doa_torch.datamodules.preparation import Preparation
from doa_torch.errors import InputError
from doa_torch.targets.several import Unlabelled


def feature_frame(preparation: Preparation) -> pd.DataFrame:
    """See `EEGDataModule.table`."""
    if not preparation.pipeline.layers:
        raise InputError(
            "A table needs features, and this data module gives raw windows. Give it features=[...]."
        )
    windows = preparation.windows
    places = np.flatnonzero(windows.rows.learnable)
    rows = windows.rows[places]
    cohort = windows.cohort
    columns = {
        "subject": np.array(cohort.subjects, object)[rows.subject],
        "recording": np.array([case.name for case in cohort.cases], object)[rows.case],
        "time_s": rows.time_s,
    }
    if windows.output.is_joint:
        for (name, part), labels in zip(windows.output.parts.items(), rows.target.T):
            columns[name] = part.words(labels)
    elif not isinstance(windows.target, Unlabelled):
        columns["label"] = windows.output.words(rows.target)
    # Only features that learn, such as TESPAR's alphabet, depend on who is trained on.
    table = preparation.fold.table if windows.pipeline.learning else windows.table.fitted(np.arange(0))
    features = table.windows(windows.positions[places]).cpu().numpy()
    return pd.concat(
        [pd.DataFrame(columns), pd.DataFrame(features, columns=windows.pipeline.input_names)], axis=1
    )
