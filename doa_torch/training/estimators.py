"""One fold of a scikit-learn estimator: fitted on the training rows, and asked about the clean test rows."""

import math
from typing import Any

import numpy as np
import scipy.special
import sklearn.base

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.errors import InputError, notify
from doa_torch.evaluation.held_out import Columns, class_columns
from doa_torch.evaluation.predict_step import on_test_rows
from doa_torch.targets.outputs import Classes

_MOST_VALUES = 2**29  # of inputs in one fit, which is 2 GB
_VALUES_AT_ONCE = 2**24  # in one prediction


def is_estimator(model: object) -> bool:
    return not isinstance(model, type) and all(
        hasattr(model, name) for name in ("fit", "predict", "get_params")
    )


def estimator_name(estimator: Any) -> str:
    """Of a pipeline, that of its last step."""
    return type(estimator[-1] if hasattr(estimator, "steps") else estimator).__name__


def configured_estimator(estimator: Any, scaling: str, class_weight: str | None) -> Any:
    """With two keys of a model's config. As for our own models, a missing feature then counts as the mean."""
    estimator = sklearn.base.clone(estimator)
    if estimator.get_params().get("class_weight", "") is None:
        estimator.set_params(class_weight=class_weight)
    if scaling == "none":
        return estimator
    from sklearn.impute import SimpleImputer  # these take half a second, which other runs need not pay
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler(with_std=scaling == "each")
    return make_pipeline(SimpleImputer(keep_empty_features=True), scaler, estimator)


def require_suited(estimator: Any, data: EEGDataModule) -> None:
    name = estimator_name(estimator)
    windows = data.preparation.windows
    obstacles = {
        "several targets": windows.output.is_joint,
        "a pretrained model": windows.pretrained,
        "dense labels": windows.dense,
        "balance": windows.balance,
        "transforms": data.transform,
    }
    if obstacle := next((words for words, applies in obstacles.items() if applies), None):
        raise InputError(f"{name} is fitted on one table, so it cannot take {obstacle}. Leave that out.")
    has_classes = isinstance(windows.output, Classes)
    is_wrong = sklearn.base.is_regressor if has_classes else sklearn.base.is_classifier
    if isinstance(estimator, sklearn.base.BaseEstimator) and is_wrong(estimator):
        wanted = "classifier" if has_classes else "regressor"
        raise InputError(
            f"The target {windows.target.name} needs a {wanted}, and {name} is none. Choose one."
        )


def _inputs(fold: Fold, positions: np.ndarray) -> np.ndarray:
    """Features are (n, n_inputs), with any context and covariates side by side. Raw windows keep their shape."""
    x = fold.table.take(positions).cpu().numpy()
    covariates = fold.covariates_at(positions)
    if covariates is None and not fold.table.pipeline.layers:
        return x
    parts = [x] if covariates is None else [x, covariates.cpu().numpy()]
    return np.concatenate([part.reshape(len(part), -1) for part in parts], 1)


def _seeded(estimator: Any, seed: int) -> Any:
    """A copy. A random_state that the user has set stays."""
    copy = sklearn.base.clone(estimator)
    unset = [
        key for key, value in copy.get_params().items() if key.endswith("random_state") and value is None
    ]
    return copy.set_params(**dict.fromkeys(unset, seed % 2**32))


def _training_places(fold: Fold) -> np.ndarray:
    places = fold.train[fold.windows.rows.learnable[fold.train]]
    limit = max(1, _MOST_VALUES // math.prod(fold.table.pipeline.input_shape))
    if len(places) <= limit:
        return places
    notify(
        f"An estimator takes all its rows at once, so each fold trains on {limit:,} that are drawn at random."
    )
    return np.sort(np.random.default_rng(fold.seed).choice(places, limit, replace=False))


def _probabilities(fitted: Any, x: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """(n, the classes that it was trained on). Without predict_proba they are not calibrated."""
    if hasattr(fitted, "predict_proba"):
        return fitted.predict_proba(x)
    if not hasattr(fitted, "decision_function"):
        return (predicted[:, None] == fitted.classes_).astype(float)
    margins = fitted.decision_function(x)
    if margins.ndim == 1:
        margins = np.stack([np.zeros_like(margins), margins], 1)
    return scipy.special.softmax(margins, 1)


def _predicted(fitted: Any, fold: Fold, positions: np.ndarray) -> Columns:
    x = _inputs(fold, positions)
    predicted = np.ravel(fitted.predict(x))
    output = fold.windows.output
    if not isinstance(output, Classes):
        return {"prediction": predicted.astype(np.float32)}
    probabilities = np.zeros((len(x), output.n_outputs), np.float32)
    probabilities[:, fitted.classes_] = _probabilities(fitted, x, predicted)
    return class_columns(probabilities, output) | {
        "prediction": np.array(output.codes, np.float32)[predicted]
    }


def fit_and_predict(estimator: Any, fold: Fold) -> Columns:
    """The features are given as they are, so a scaler or an imputer belongs in the user's pipeline."""
    windows = fold.windows
    places = _training_places(fold)
    y = windows.rows.target[places]
    if isinstance(windows.output, Classes):  # as numbers from 0, which every classifier takes
        y = np.abs(np.subtract.outer(y, windows.output.codes)).argmin(1)
    tested = windows.positions[fold.test[windows.rows.learnable[fold.test]]]
    n_chunks = math.ceil(len(tested) * math.prod(fold.table.pipeline.input_shape) / _VALUES_AT_ONCE)
    x = _inputs(fold, fold.table.layout.in_copies(windows.positions[places], places))
    try:
        fitted = _seeded(estimator, fold.seed).fit(x, y)
        chunks = [
            _predicted(fitted, fold, some) for some in np.array_split(tested, min(n_chunks, len(tested)))
        ]
    except ValueError as error:
        cause = " ".join(str(error).split()).split(". ")[0].rstrip(".")
        remedy = (
            "Put a SimpleImputer in front of it" if "NaN" in cause else "Check its arguments and its inputs"
        )
        raise InputError(
            f"{estimator_name(estimator)} fails on rows of {x.shape[1:]}: {cause}. {remedy}."
        ) from error
    columns = {key: np.concatenate([chunk[key] for chunk in chunks]) for key in chunks[0]}
    return on_test_rows(columns, tested, fold)
