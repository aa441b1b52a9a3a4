"""What every target can do."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from doa_torch.errors import InputError, require_integer, require_positive
from doa_torch.io.labels import Labels
from doa_torch.pipeline.stage import Stage
from doa_torch.targets.alarm import AlarmSettings
from doa_torch.targets.copies import Copies
from doa_torch.targets.outputs import Output


@dataclass(frozen=True)
class LabelSettings:
    margin_s: float = 180
    min_windows: int = 20
    bis_delay_s: float = 30
    bis_cuts: Sequence[float] = (40, 60, 70, 85)
    conscious_bis: Sequence[float] = (60, 75)

    def __post_init__(self) -> None:
        require_positive("labels.margin_s", self.margin_s)
        if self.bis_delay_s != 0:
            require_positive("labels.bis_delay_s", self.bis_delay_s)
        require_integer("labels.min_windows", self.min_windows, 1)
        for name, size in (("bis_cuts", 4), ("conscious_bis", 2)):
            values = getattr(self, name)
            if np.shape(values) != (size,) or (np.diff(values) <= 0).any():
                raise InputError(f"labels.{name} must be {size} rising numbers, got {values!r}.")


@dataclass(frozen=True)
class Target:
    """Labels windows, and says what a model of it outputs. A subclass is a frozen dataclass of plain values.

    It defines `output` and `values`. It may also bring `stages` for the pipeline, and `copies` to train on.

    Args:
        name: What tables and reports call it.
        settings: The config's `labels`.
        alarm: The waking alarm of a model that learns it.

    Attributes:
        legend: What its classes mean, for a report.
        derived_from: The columns that would give its labels away, beside `columns`, such as "bis". None of them can
            be a covariate.

    Example:
        >>> from doa_torch import EEGDataModule, datasets, hooks
        >>> class Minutes(Target):
        ...     def output(self):
        ...         return hooks.Value(self.name)
        ...
        ...     def values(self, labels, start_s, end_s):
        ...         return end_s / 60
        >>> cases = datasets.Simulated(3, duration_s=600, sfreq=125, channels=["Fp1"])
        >>> EEGDataModule(cases, Minutes("minutes")).n_outputs
        1
    """

    legend: ClassVar[str] = ""
    derived_from: ClassVar[tuple[str, ...]] = ()
    name: str
    settings: LabelSettings = field(default_factory=LabelSettings)
    alarm: AlarmSettings = field(default_factory=AlarmSettings)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the label files that it needs."""
        return ()

    @property
    def parts(self) -> Sequence["Target"]:
        """@private The targets that it stands for."""
        return [self]

    @property
    def needs(self) -> str:
        """What a subject without rows lacks."""
        return f"label for {self.name}"

    @property
    def copies(self) -> Copies | None:
        """What `augment_hours` makes, or None for other recorders."""
        return None

    def stages(self, band_filter: dict[str, Any], sfreq: float) -> list[Stage]:
        """The stages that its pipeline runs between the filter and the features. By default there are none.

        Args:
            band_filter: The data module's `filter`.
            sfreq: The rate of the windows, in Hz.
        """
        return []

    def resolved(self, labels: Sequence[Labels]) -> Self:
        """This target with what only all recordings together can tell, such as its classes.

        Args:
            labels: Those of each recording.
        """
        return self

    def for_output(self, output: Output) -> Self:
        """This target as a model has learnt it, so that other recordings are labelled in the same way.

        Args:
            output: The model's.
        """
        return self

    def output(self) -> Output:
        """What a model of it gives, before anything is fitted."""
        raise NotImplementedError

    def source(self, labels: Labels) -> str:
        """Where a recording gets its values from, in a word or two for the report.

        Args:
            labels: The recording's.
        """
        return "the labels"

    def values(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        """Label a recording's windows.

        Args:
            labels: What the case's `load()` gives beside the recording.
            start_s: Where each window starts, in order.
            end_s: Where each ends.

        Returns:
            Each window's label in its own unit, or NaN.
        """
        raise NotImplementedError

    def conscious(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        """Whether the patient is conscious in each window, from 0 to 1. It is NaN unless the target tells that too.

        Args:
            labels: The recording's.
            start_s: Where each window starts, in order.
            end_s: Where each ends.
        """
        return np.full(len(end_s), np.nan)

    def label_times(self, labels: Labels) -> np.ndarray | None:
        """The times of the labels in seconds, if the target is a track with times of its own, as BIS is.

        Args:
            labels: The recording's.
        """
        return None

    def advice(self, labels: Sequence[Labels], heads: Collection[str], is_pretrained: bool) -> str | None:
        """A warning to give before training on real recordings, or None.

        Args:
            labels: Those of each recording.
            heads: The names of the heads that will learn.
            is_pretrained: Whether training starts from a model.
        """
        return None

    def objection(self, labels: Sequence[Labels], values: np.ndarray) -> str | None:
        """Why a subject is left out, or None to keep the subject.

        Args:
            labels: Those of each of the subject's recordings.
            values: The label of each of the subject's rows.
        """
        if not len(values):
            return f"it has no {self.needs}"
        return None


def covering(
    spans: Sequence[tuple[float, float]],
    values: Sequence[float],
    start_s: np.ndarray,
    end_s: np.ndarray,
    share: float,
) -> np.ndarray:
    """The value whose spans cover at least `share` of each window, or NaN. The windows are in order."""
    most = np.zeros(len(end_s))
    found = np.full(len(end_s), np.nan)
    spans_of: dict[float, list[tuple[float, float]]] = {}
    for span, value in zip(spans, values):
        spans_of.setdefault(value, []).append(span)
    for value, its_spans in sorted(spans_of.items()):
        starts, ends = zip(*its_spans)
        near = slice(np.searchsorted(end_s, min(starts)), np.searchsorted(start_s, max(ends)))
        cover = sum(
            (np.minimum(end_s[near], end) - np.maximum(start_s[near], start)).clip(0)
            for start, end in its_spans
        )
        found[near] = np.where(cover > most[near], value, found[near])
        most[near] = np.maximum(cover, most[near])
    return np.where(most >= share * (end_s - start_s) - 1e-6, found, np.nan)
