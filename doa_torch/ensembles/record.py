"""What a task was fitted on, and how other data differs from that."""

import hashlib
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from doa_torch.datamodules.fold import Fold
from doa_torch.errors import InputError, notify
from doa_torch.models.model import Model
from doa_torch.models.origin import Origin
from doa_torch.pipeline.covariates import Covariates
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.plain import as_plain
from doa_torch.storage import digest
from doa_torch.targets.base import Target
from doa_torch.targets.outputs import Classes, Output

_WEIGHTS = "the weights that the features have learnt"


def _inputs_of(pipeline: Pipeline) -> dict[str, Any]:
    """All that decides a row of inputs, in the words of the data module's arguments."""
    recipe = pipeline.recipe
    weights = hashlib.sha256()
    for tensor in pipeline.layers.state_dict().values():
        weights.update(tensor.detach().cpu().float().numpy().tobytes())
    features = [
        recipe.features[name]["_target_"] if name in pipeline.foreign else repr(layer)
        for name, layer in pipeline.layers.items()
    ]
    described = {
        "sfreq": float(recipe.sfreq),
        "length_s": float(recipe.length_s),
        # The step shows in the inputs only where they draw on earlier windows.
        "step_s": float(recipe.step_s) if recipe.n_past or recipe.context else None,
        "filter": [repr(band) for band in pipeline.filters],
        "regions": recipe.regions and list(recipe.regions.items()),
        "features": features,
        "smoothing": recipe.smoothing,
        "context": recipe.context,
        "stages": [stage for stage in recipe.stages if stage.changes_signal],
        _WEIGHTS: weights.hexdigest()[:8],
    }
    return as_plain(described)


def fingerprint(fold: Fold) -> str:
    """Stands for the training rows, their labels, and the recordings of validation."""
    rows = fold.windows.rows[fold.train]
    cases = np.unique(fold.windows.rows.case[np.concatenate([fold.train, fold.val])])
    recordings = [fold.windows.cohort.surveys[case].key for case in cases]
    content = rows.case.tobytes() + rows.window.tobytes() + rows.target.tobytes()
    return digest([recordings, hashlib.sha256(content).hexdigest()])


@dataclass(frozen=True)
class Record:
    """It holds plain values only, so that a state dict can.

    Attributes:
        labels: The label settings.
        rows: The `fingerprint` of the last fit.
        seed: That fit's, which decided the bags.
        reach: How many rows of a bag that fit took at most.
        earlier: What the members had seen before it.
        sizes: What the members were built with.
        best: The members to keep, once training has ended.
        calibration: The output's fields that calibration has set by then.
    """

    inputs: dict[str, Any]
    labels: dict[str, Any]
    classes: list[Any]
    origin: Origin
    rows: str = ""
    seed: int = 0
    reach: float = float("inf")
    sizes: dict[str, Any] = field(default_factory=dict)
    best: list[int] | None = None
    calibration: dict[str, Any] = field(default_factory=dict)
    covariates: Covariates = field(default_factory=Covariates)
    earlier: Origin | None = None

    @classmethod
    def of(cls, pipeline: Pipeline, target: Target, output: Output, origin: Origin, **more: Any) -> Self:
        classes = list(output.classes) if isinstance(output, Classes) else []
        return cls(_inputs_of(pipeline), as_plain(asdict(target.settings)), classes, origin, **more)

    @classmethod
    def of_model(cls, model: Model) -> Self:
        return cls.of(model.pipeline, model.target, model.output, model.origin, covariates=model.covariates)

    @classmethod
    def from_plain(cls, values: dict[str, Any]) -> Self:
        values = values | {
            "origin": Origin(**values["origin"]),
            "covariates": Covariates(**values["covariates"]),
        }
        if values.get("earlier"):
            values["earlier"] = Origin(**values["earlier"])
        return cls(**values)

    def fitted_on(self, fold: Fold, max_rows: float, before: "Record | None") -> Self:
        """This record once training has begun on the fold. `before` is the task's record so far."""
        rows = fingerprint(fold)
        origin = fold.origin
        earlier = before.origin if before else None
        if before and before.rows == rows:
            origin = before.origin
            earlier = before.earlier
        elif before and (
            before.rows or not fold.windows.pretrained
        ):  # else the fold's origin holds that model's
            origin = origin.after(before.origin)
        return replace(self, origin=origin, earlier=earlier, rows=rows, seed=fold.seed, reach=max_rows)

    def require_inputs(self, pipeline: Pipeline, with_weights: bool = True) -> None:
        found = _inputs_of(pipeline)
        if not with_weights:
            del found[_WEIGHTS]
        for name in found:
            if found[name] != self.inputs[name]:
                raise InputError(
                    f"The task was fitted on other inputs: {name} was {self.inputs[name] or 'none'}, and in this "
                    f"data module is {found[name] or 'none'}. Give it the same arguments, or make it with "
                    "EEGDataModule.for_model(model, dataset)."
                )

    def require_like(self, fold: Fold) -> None:
        """Refuse data that the task was not fitted for."""
        self.require_inputs(fold.windows.pipeline, with_weights=False)
        self.require_inputs(fold.table.pipeline)
        self._require_covariates(fold)
        self._compare_labels(fold.windows.target)

    def with_own_covariates(self, fold: Fold) -> Fold:
        """The fold with its covariates laid out and filled in as they were for the task's training."""
        is_comparable = self.covariates and list(fold.windows.covariates) == list(self.covariates.levels)
        if is_comparable and fold.covariates != self.covariates:
            return replace(fold, fitted_covariates=self.covariates)
        return fold

    def _require_covariates(self, fold: Fold) -> None:
        fitted = list(self.covariates.levels)
        if (found := list(fold.windows.covariates)) != fitted:
            raise InputError(
                f"The task was fitted with the covariates {fitted}, and this data module has {found}."
            )
        if fold.covariates != self.covariates:
            raise InputError(
                "This loader's covariates follow other training data. Give the task its data module."
            )

    def warn_of_overlap(self, fold: Fold, pretrained: Model | None) -> None:
        """Before a test. If the last fit was on this very fold, its protocol has kept that fit's rows apart."""
        origin: Origin | None = self.origin
        if self.rows == fingerprint(fold):
            origin = self.earlier or (pretrained.origin if pretrained else None)
        tested = fold.windows.cohort.digests(np.unique(fold.windows.rows.case[fold.test]))
        if origin and (warning := origin.overlap_warning(tested)):
            notify(warning)

    def _compare_labels(self, target: Target) -> None:
        for name, value in as_plain(asdict(target.settings)).items():
            if value != self.labels[name]:
                notify(
                    f"The task was fitted with labels.{name}={self.labels[name]}, and this data module has {value}. "
                    "Its labels may mean something else."
                )
