"""What each head of the index trains on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from doa_torch.index.copies import ANAESTHESIA, DECOYS, WAKING
from doa_torch.targets.heads import Examples, Head
from doa_torch.targets.rows import Rows

# The censored labels of someone whose state is stated, and who has no BIS. No monitor shows these values, so
# `Index.censored` knows them for bounds.
AT_LEAST = 85.25
AT_MOST = 55.25
_SHARE = 0.35  # of the other examples: for volunteers
_DECOY_SHARE = 0.55
_MADE_UP_SHARE = 0.2  # for made-up waking, and then of the sum for made-up anaesthesia
_MADE_UP_BESIDE_BIS = 0.03  # more would cost the head that learns BIS its accuracy
_MOST_SHIFT = 0.8  # of a log10 power: a gain of 2.5 either way
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly between whole numbers
_ROWS_PER_COPY = 12  # of which the others are as recorded


def _volunteers(rows: Rows) -> np.ndarray:
    return np.isnan(rows.target) & (rows.conscious == 1)


def _with_more_volunteers(rows: Rows, places: np.ndarray, share: float = _SHARE) -> np.ndarray:
    """Awake volunteers are few beside hours of surgery, and still the hardest to tell from it."""
    volunteers = places[_volunteers(rows)[places]]
    n_wanted = share * len(places)
    if not 0 < len(volunteers) < n_wanted:
        return places
    return np.append(places, np.resize(volunteers, round(n_wanted) - len(volunteers)))


def _with_unlabelled(
    examples: Examples, signals: Sequence[np.ndarray], share: float, label: float, seed: int
) -> Examples:
    if not len(clean := np.concatenate([np.arange(0), *signals])):
        return examples
    added = np.random.default_rng(seed).choice(clean, round(share * len(examples.positions)))
    labels = np.append(examples.labels, np.full(len(added), label, np.float32))
    return Examples(np.append(examples.positions, added), labels)


def _with_made_up(
    examples: Examples, unlabelled: Sequence[np.ndarray], share: float, awake: float, asleep: float, seed: int
) -> Examples:
    """It stands for the heads and recorders that the data lacks. It also keeps fine-tuning from forgetting a state."""
    examples = _with_unlabelled(examples, unlabelled[WAKING], share, awake, seed)
    return _with_unlabelled(examples, unlabelled[ANAESTHESIA], share, asleep, seed)


@dataclass(frozen=True)
class _AtAnyGain(Head):
    """The size of the EEG tells the state, but it tells even more of the skull and the recorder. So it is varied.

    Args:
        levels: For each input, 1 if it is a log power, which follows the gain, and else 0.
    """

    levels: tuple[float, ...] = ()

    def varied(self, inputs: Tensor, turns: np.ndarray) -> Tensor:
        if not any(self.levels):
            return inputs
        evenly = turns * _GOLDEN_RATIO % 1
        shifts = torch.from_numpy((2 * evenly - 1) * _MOST_SHIFT).float().to(inputs.device, non_blocking=True)
        levels = torch.tensor(self.levels[: inputs.shape[-1]]).to(inputs.device, non_blocking=True)
        return inputs.addcmul_(shifts.view(*turns.shape, *[1] * (inputs.ndim - turns.ndim)), levels)


@dataclass(frozen=True)
class BisHead(_AtAnyGain):
    """It learns BIS, and bounds where only the state is known. Too many harsh copies would cost it its accuracy."""

    def labels(self, rows: Rows) -> np.ndarray:
        bounds = np.select([rows.conscious == 1, rows.conscious == 0], [AT_LEAST, AT_MOST], np.nan)
        return np.where(np.isnan(rows.target), bounds, rows.target).astype(np.float32)

    def examples(
        self, rows: Rows, positions: np.ndarray, unlabelled: Sequence[np.ndarray], seed: int
    ) -> Examples:
        examples = super().examples(rows, positions, unlabelled, seed)
        share = _MADE_UP_BESIDE_BIS if np.isfinite(rows.target).any() else _MADE_UP_SHARE
        return _with_made_up(examples, unlabelled, share, AT_LEAST, AT_MOST, seed)

    def anchored(self, examples: Examples, readings_at: Callable[[np.ndarray], np.ndarray]) -> Examples:
        """Bounds push one way only, and the scale would drift. So a reading that keeps its bound becomes the label."""
        labels = examples.labels.copy()
        for bound, kept in ((AT_LEAST, np.maximum), (AT_MOST, np.minimum)):
            if (has_bound := examples.labels == bound).any():
                labels[has_bound] = kept(readings_at(examples.positions[has_bound]), bound)
        return Examples(examples.positions, labels)

    def copy_numbers(self, turns: np.ndarray) -> np.ndarray:
        return np.where(turns % _ROWS_PER_COPY, 0, turns // _ROWS_PER_COPY)


@dataclass(frozen=True)
class ConsciousnessHead(_AtAnyGain):
    def labels(self, rows: Rows) -> np.ndarray:
        return rows.conscious

    def examples(
        self, rows: Rows, positions: np.ndarray, unlabelled: Sequence[np.ndarray], seed: int
    ) -> Examples:
        places = _with_more_volunteers(rows, np.flatnonzero(np.isfinite(rows.conscious)))
        # The alarm is for waking patients. They are few, and look much like anaesthesia under noise.
        is_waking = (rows.conscious[places] > 0.5) & ~_volunteers(rows)[places]
        places = np.append(places, places[is_waking])
        examples = Examples(positions[places], rows.conscious[places])
        return _with_made_up(examples, unlabelled, _MADE_UP_SHARE, 1, 0, seed)


@dataclass(frozen=True)
class EegHead(Head):
    """Tells EEG from decoys. It is the same job on any recorder, so fine-tuning leaves it alone."""

    decides: ClassVar[bool] = False
    tunable: ClassVar[bool] = False

    def labels(self, rows: Rows) -> np.ndarray:
        return np.ones(len(rows), np.float32)

    def examples(
        self, rows: Rows, positions: np.ndarray, unlabelled: Sequence[np.ndarray], seed: int
    ) -> Examples:
        places = _with_more_volunteers(rows, np.arange(len(rows)))
        # Awake patients are few too, and their muscles look most like noise.
        places = np.append(places, places[rows.conscious[places] > 0.5].repeat(2))
        examples = Examples(positions[places], np.ones(len(places), np.float32))
        return _with_unlabelled(examples, unlabelled[DECOYS], _DECOY_SHARE, 0, seed)
