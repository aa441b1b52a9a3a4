"""What a model predicts, as a small plain object that its file stores.

An output encodes labels, gives the loss, and turns its members' numbers into columns. So nothing else needs to know
a target by its name.
"""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from doa_torch.functional.losses import hinge_rows
from doa_torch.nn.ensemble import AveragingEnsemble, BaggedEnsemble, VotingEnsemble, vote_shares
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.readout import Readout
from doa_torch.targets.rows import Rows

_HUBER_BETA = 0.2  # in standard deviations: four points of the index
_SVM_MARGIN = 0.1  # errors that support vector regression ignores, as in libsvm

HeadOutputs = dict[str, Tensor]  # of each head's members: (n_members, ..., n_outputs)


class Kind(StrEnum):
    """Which scores an output gets, and how it is drawn."""

    consciousness = "consciousness"
    classes = "classes"
    ordinal = "ordinal"
    value = "value"
    monitored = "index"  # a value that is judged as a monitor is: by its coverage, states and alarms too
    indicator = "indicator"


@dataclass(frozen=True)
class Output:
    """The base of `Classes` and `Value`, one of which an output of your own extends.

    Args:
        name: The target's.

    Attributes:
        continuous: Whether its readout bridges faults. It is then scored on every label, along whole recordings.
        needs_calibration: Whether `calibrated` changes it.
    """

    kind: ClassVar[Kind]
    continuous: ClassVar[bool] = False
    needs_calibration: ClassVar[bool] = False
    name: str

    @property
    def n_outputs(self) -> int:
        """How many numbers a member gives for a row."""
        return 1

    @property
    def column(self) -> str:
        """Which of `decode`'s results is the prediction."""
        return self.name

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """Of `predict`, after those that every model has."""
        return (self.column,)

    @property
    def title(self) -> str:
        return self.name[0].upper() + self.name[1:]

    @property
    def label_name(self) -> str:
        """What its labels are called in a figure."""
        return self.name

    @property
    def drawn(self) -> str:
        """The column that a figure over time shows."""
        return self.column

    @property
    def limits(self) -> tuple[float, float] | None:
        """Of that column, if it has any."""
        return None

    @property
    def target_range(self) -> tuple[float, float] | None:
        """@private The values that an anaesthetist aims for. Figures shade them, and a summary times them."""
        return None

    @property
    def reference(self) -> str:
        """@private The monitor whose track it imitates, if any. That is drawn beside it, and is paired by its times."""
        return ""

    @property
    def has_fixed_scale(self) -> bool:
        """@private Whether it is a value that always lies within `limits`, so that a few decimals say all."""
        return False

    @property
    def gives_measures(self) -> bool:
        """@private Whether its readout gives the suppression ratio, the spectral edge and the muscle activity."""
        return False

    @property
    def gives_uncertain(self) -> bool:
        """@private Whether its readout fills the column `uncertain`."""
        return False

    @property
    def needs_forehead(self) -> bool:
        """@private Whether it holds only for a frontal channel."""
        return False

    @property
    def parts(self) -> dict[str, "Output"]:
        """@private The output of each target. Only a joint output has any but itself."""
        return {self.name: self}

    @property
    def is_joint(self) -> bool:
        """@private"""
        return False

    @property
    def lead(self) -> "Output":
        """@private The part that a page or a figure shows."""
        return self

    def split(self, outputs: Tensor, axis: int = -1) -> dict[str, Tensor]:
        """@private Members' numbers, by part."""
        return {self.name: outputs}

    def predictions_by_part(self, heads: HeadOutputs) -> dict[str, dict[str, Tensor]]:
        """@private"""
        return {self.name: self.predictions(heads)}

    def heads(self, pipeline: Pipeline) -> dict[str, Head]:
        """The ensembles that a model behind this `pipeline` has, by name. The first is called main."""
        return {MAIN: Head(self, pipeline.input_shape)}

    def readout(self, pipeline: Pipeline) -> type[Readout]:
        """The class that decides what a model behind this `pipeline` shows."""
        return Readout

    def ensemble(self, members: list[nn.Module]) -> BaggedEnsemble:
        """The module that holds a head's members, and combines their answers.

        Args:
            members: The trained modules.
        """
        raise NotImplementedError

    def fitted(self, labels: np.ndarray) -> Self:
        """This output with what it learns from the labels alone, such as their scale.

        Args:
            labels: Those of the training rows, in their own unit.
        """
        return self

    def calibrated(self, outputs: Tensor, labels: Tensor) -> Self:
        """This output with what it learns from trained members' `outputs` for these encoded training `labels`."""
        return self

    @property
    def learns_from_signs(self) -> bool:
        """@private Whether `fitted_to_signs` changes it."""
        return False

    def fitted_to_signs(self, signs: Tensor, rows: Rows, seed: int) -> Self:
        """@private This output with what it learns, beside its members, from the stages' signs of training rows."""
        return self

    def encode(self, labels: Tensor) -> Tensor:
        """Turn labels into what members learn: a class's place from 0, or a standardised value.

        Args:
            labels: In their own unit.
        """
        raise NotImplementedError

    def losses(self, outputs: Tensor, target: Tensor, is_svm: bool) -> Tensor:
        """Each member's loss on each row, (n_members, batch).

        Args:
            outputs: The members' numbers, (n_members, n_outputs, batch).
            target: The encoded labels, (n_members, batch).
            is_svm: Whether the members are SVMs, which need a hinge.
        """
        raise NotImplementedError

    def censored(self, outputs: Tensor, target: Tensor) -> Tensor:
        """@private What any loss is given for the encoded labels. They differ only where a label is a bound."""
        return target

    def merits(self, outputs: Tensor, target: Tensor) -> Tensor:
        """How well each member does on each row, (n_members, batch). `keep` takes those with the highest mean.

        Args:
            outputs: The members' numbers, (n_members, n_outputs, batch).
            target: The encoded labels, (batch,).
        """
        raise NotImplementedError

    def decode(self, heads: HeadOutputs) -> dict[str, Tensor]:
        """The columns of a model's call, by name.

        Args:
            heads: The numbers of each head's members, (n_members, n, n_outputs), by the head's name.
        """
        raise NotImplementedError

    def predictions(self, heads: HeadOutputs) -> dict[str, Tensor]:
        """What is scored: the `prediction` in the labels' own unit, and for classes their `probabilities`.

        Args:
            heads: As for `decode`.
        """
        return {"prediction": self.decode(heads)[self.column].float()}

    def words(self, values: np.ndarray) -> np.ndarray:
        """Predictions or labels as they are written. A class that is a word gets its word back.

        Args:
            values: In the labels' own unit, with NaN for none.
        """
        return values

    def waking(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        """The evidence for the waking alarm, from 0 to 1, or NaN if this output gives none."""
        return columns["p_conscious"]


def as_logits(outputs: Tensor) -> Tensor:
    """One score, as an SVM gives for two classes, counts for the second class."""
    if outputs.shape[-1] > 1:
        return outputs
    return torch.cat([torch.zeros_like(outputs), outputs], -1)


@dataclass(frozen=True)
class Classes(Output):
    """Classes with no order.

    Args:
        name: The target's.
        classes: Numbers or words. A label or prediction is the number itself, or the word's place here.

    Example:
        Two of three members vote for the second class:

        >>> output = Classes("drug", ("propofol", "sevoflurane"))
        >>> logits = torch.tensor([[[0.0, 2.0]], [[0.0, 1.0]], [[1.0, 0.0]]])
        >>> output.words(output.decode({"main": logits})["drug"].numpy()).tolist()
        ['sevoflurane']
    """

    kind: ClassVar[Kind] = Kind.classes
    classes: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))  # a file gives a list

    @property
    def n_outputs(self) -> int:
        return len(self.classes)

    @property
    def has_words(self) -> bool:
        return any(isinstance(name, str) for name in self.classes)

    @property
    def codes(self) -> list[float]:
        if self.has_words:
            return list(range(len(self.classes)))
        return list(self.classes)

    @property
    def class_names(self) -> list[str]:
        return [str(name) for name in self.classes]

    @property
    def limits(self) -> tuple[float, float]:
        return min(self.codes), max(self.codes)

    def ensemble(self, members: list[nn.Module]) -> BaggedEnsemble:
        return VotingEnsemble(members)

    def encode(self, labels: Tensor) -> Tensor:
        # A tensor of the codes would have to be sent to the device in each step.
        return torch.stack([(labels - code).abs() for code in self.codes], -1).argmin(-1)

    def losses(self, outputs: Tensor, target: Tensor, is_svm: bool) -> Tensor:
        if is_svm:
            return hinge_rows(outputs, target)
        return -as_logits(outputs.mT).mT.log_softmax(1).gather(1, target[:, None])[:, 0]

    def merits(self, outputs: Tensor, target: Tensor) -> Tensor:
        return (as_logits(outputs.mT).mT.max(1).indices == target).float()

    def decode(self, heads: HeadOutputs) -> dict[str, Tensor]:
        logits = as_logits(heads[MAIN])
        codes = torch.tensor(self.codes, device=logits.device)
        return {
            self.column: codes[vote_shares(logits).argmax(-1)],
            "probabilities": logits.softmax(-1).mean(0),
        }

    def predictions(self, heads: HeadOutputs) -> dict[str, Tensor]:
        return super().predictions(heads) | {"probabilities": self.shares(heads[MAIN]).float()}

    def shares(self, outputs: Tensor) -> Tensor:
        """(n, n_classes): one member's probabilities, or the shares of an ensemble's votes.

        Args:
            outputs: The members' numbers, (n_members, n, n_outputs).
        """
        logits = as_logits(outputs)
        if len(logits) > 1:
            return vote_shares(logits)
        return logits[0].softmax(-1)

    def words(self, values: np.ndarray) -> np.ndarray:
        if not self.has_words:
            return values
        return np.array([*self.classes, None], object)[np.nan_to_num(values, nan=-1).astype(int)]


@dataclass(frozen=True)
class Ordinal(Classes):
    """Classes in rising order. From `conscious_from` on they count as conscious for the alarm."""

    kind: ClassVar[Kind] = Kind.ordinal
    conscious_from: float | None = None

    def waking(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        if self.conscious_from is None:
            return super().waking(columns)
        return np.where(np.isnan(columns[self.column]), np.nan, columns[self.column] >= self.conscious_from)


@dataclass(frozen=True)
class Consciousness(Classes):
    """Conscious (1) or not (0). `slope` calibrates the members' mean margin."""

    kind: ClassVar[Kind] = Kind.consciousness
    needs_calibration: ClassVar[bool] = True
    classes: tuple[Any, ...] = (0, 1)
    slope: float = 1.0

    @property
    def column(self) -> str:
        return "conscious"

    @property
    def extra_columns(self) -> tuple[str, ...]:
        return ()

    @property
    def title(self) -> str:
        return "Consciousness"

    @property
    def class_names(self) -> list[str]:
        return ["unconscious", "conscious"]

    @property
    def drawn(self) -> str:
        return "p_conscious"

    @staticmethod
    def margins(outputs: Tensor) -> Tensor:
        logits = as_logits(outputs)
        return logits[..., 1] - logits[..., 0]

    def encode(self, labels: Tensor) -> Tensor:
        return (labels > 0.5).long()

    def decode(self, heads: HeadOutputs) -> dict[str, Tensor]:
        margins = self.margins(heads[MAIN])
        mean = margins.mean(0)
        votes = margins.sign().sum(0) + 1e-3 * mean.tanh()
        return {"conscious": (votes > 0).long(), "p_conscious": (self.slope * mean).sigmoid()}

    def shares(self, outputs: Tensor) -> Tensor:
        p_conscious = (self.slope * self.margins(outputs).mean(0)).sigmoid()
        return torch.stack([1 - p_conscious, p_conscious], -1)

    def calibrated(self, outputs: Tensor, labels: Tensor) -> Self:
        """Platt scaling with equal priors. It has no offset, so 0.5 stays the decision boundary."""
        scores = self.margins(outputs).mean(0).double().cpu().numpy()
        positive = labels.cpu().numpy() > 0
        class_sizes = np.where(positive, positive.sum(), (~positive).sum())
        weights = 1 / class_sizes
        softened = positive + (1 - 2 * positive) / (class_sizes + 2)
        weighted = weights * scores
        wanted = weighted @ softened
        slope = 0.0
        for _ in range(12):  # Newton's steps
            p = np.tanh(slope / 2 * scores) / 2 + 0.5
            step = (wanted - weighted @ p) / (weighted @ (p * (1 - p) * scores) + 1e-9)
            slope += step
            if abs(step) < 1e-7 * slope:  # the next would be its square
                break
        return replace(self, slope=max(float(slope), 1e-3))


@dataclass(frozen=True)
class Value(Output):
    """A number.

    Args:
        name: The target's.
        centre: What is taken off a label before members learn it. Training sets it.
        scale: What the rest is divided by. Training sets it too.

    Example:
        >>> output = Value("propofol").fitted(np.array([2.0, 4.0]))
        >>> output.encode(torch.tensor([2.0, 3.0, 5.0]))
        tensor([-1.,  0.,  2.])
    """

    kind: ClassVar[Kind] = Kind.value
    centre: float = 0.0
    scale: float = 1.0

    def ensemble(self, members: list[nn.Module]) -> BaggedEnsemble:
        return AveragingEnsemble(members, self.centre, self.scale)

    def fitted(self, labels: np.ndarray) -> Self:
        return replace(self, centre=float(np.nanmean(labels)), scale=float(np.nanstd(labels)) or 1.0)

    def encode(self, labels: Tensor) -> Tensor:
        return (labels.float() - self.centre) / self.scale

    def losses(self, outputs: Tensor, target: Tensor, is_svm: bool) -> Tensor:
        if is_svm:
            return ((outputs[:, 0] - target).abs() - _SVM_MARGIN).relu()
        return nn.functional.smooth_l1_loss(outputs[:, 0], target, reduction="none", beta=_HUBER_BETA)

    def merits(self, outputs: Tensor, target: Tensor) -> Tensor:
        return -(outputs[:, 0] - target).abs()

    def decode(self, heads: HeadOutputs) -> dict[str, Tensor]:
        return {self.column: heads[MAIN].mean(0)[..., 0] * self.scale + self.centre}


@dataclass(frozen=True)
class Indicator(Value):
    """How a label is scored that the model has not learnt, such as MOAA/S for the index."""

    kind: ClassVar[Kind] = Kind.indicator
    continuous: ClassVar[bool] = True


@dataclass(frozen=True)
class LogOdds(Value):
    """For a further head, whose labels are probabilities."""

    def losses(self, outputs: Tensor, target: Tensor, is_svm: bool) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(outputs[:, 0], target, reduction="none")
