"""A model has one ensemble for each of its output's heads. Most have only the main one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from doa_torch.targets.rows import Rows, has_label

if TYPE_CHECKING:
    from doa_torch.targets.outputs import Output

MAIN = "main"


class Examples(NamedTuple):
    """What the members of a head draw from. One that should be drawn more often is listed more often.

    Args:
        positions: Where each window lies in the table of all windows.
        labels: In the unit of the head's output.

    Example:
        The window at 12 is drawn twice as often as the one at 7:

        >>> examples = Examples(positions=np.array([7, 12, 12]), labels=np.array([45.0, 90.0, 90.0]))
    """

    positions: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Head:
    """One ensemble's job, and the sampler that chooses what it trains on.

    Args:
        output: Encodes the head's labels, and gives its loss.
        shape: Of one row of its inputs, which may be only the first of the features.
        share: How many members it has, as a share of the main head's.

    Attributes:
        decides: Whether the model's output decodes it. If not, only the readout calls it.
        tunable: Whether fine-tuning may change it.

    Example:
        A head with half as many members, which learns from six features whether the label is over 60:

        >>> from doa_torch.hooks import Classes
        >>> class TooLight(Head):
        ...     def labels(self, rows):
        ...         return np.where(np.isnan(rows.target), np.nan, rows.target > 60)
        >>> head = TooLight(Classes("too_light", (0, 1)), shape=(6,), share=0.5)
    """

    decides: ClassVar[bool] = True
    tunable: ClassVar[bool] = True
    output: "Output"
    shape: tuple[int, ...]
    share: float = 1.0

    def labels(self, rows: Rows) -> np.ndarray:
        """What it learns for each row, or NaN.

        Args:
            rows: Labelled windows, as the arrays `target`, `conscious`, `subject`, `case` and `time_s`.
        """
        return rows.target

    def examples(
        self, rows: Rows, positions: np.ndarray, unlabelled: Sequence[np.ndarray], seed: int
    ) -> Examples:
        """Choose what to train on.

        Args:
            rows: A fold's training rows.
            positions: Where each of them lies in the table.
            unlabelled: For each signal that `Copies.unlabelled` has made, the positions of its clean windows.
            seed: For any random choice.
        """
        labels = self.labels(rows)
        known = has_label(labels)
        return Examples(positions[known], labels[known])

    def anchored(self, examples: Examples, readings_at: Callable[[np.ndarray], np.ndarray]) -> Examples:
        """@private Its examples for fine-tuning. `readings_at` gives the pretrained model's values at positions."""
        return examples

    def copy_numbers(self, turns: np.ndarray) -> np.ndarray:
        """Which copy of its recording each drawn window comes from. 0 is the original.

        Args:
            turns: A number for each drawn window. They count up, so by default the copies take turns.
        """
        return turns

    def varied(self, inputs: Tensor, turns: np.ndarray) -> Tensor:
        """Change the rows that are drawn for its members' bags.

        Args:
            inputs: Not yet standardised. They may be changed in place.
            turns: A number for each row, to take any chance from, so that a fit which resumes repeats it.
        """
        return inputs
