"""The copies that `augment_hours` makes, and the decoys from which the index learns what is no EEG."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from doa_torch.index.variations import (
    RATES,
    decoy,
    made_up_anaesthesia,
    made_up_pieces,
    made_up_waking,
    varied_pieces,
)
from doa_torch.io.labels import Labels
from doa_torch.io.recording import Recording
from doa_torch.targets.copies import Copies, Signal

_COPIES_WITHOUT_BIS = 8  # such recordings are short, and all that there is of their kind
_MADE_UP_HOURS = 2  # in each unlabelled signal
# Which of those signals are loose electrodes, and which are made-up EEG of each state.
# Each kind has the same rates, as otherwise the rate would tell the kind.
DECOYS = slice(0, len(RATES))
WAKING = slice(DECOYS.stop, DECOYS.stop + len(RATES))
ANAESTHESIA = slice(WAKING.stop, WAKING.stop + len(RATES))
_MAKERS = ((DECOYS, decoy), (WAKING, made_up_waking), (ANAESTHESIA, made_up_anaesthesia))


@dataclass(frozen=True)
class OtherRecorders(Copies):
    """A recording as other heads and recorders might have given it."""

    harsh: ClassVar[bool] = False
    seed: int = 0

    def varied(
        self, recording: Recording, labels: Labels, membership: Tensor, frontal: Sequence[int], number: int
    ) -> Signal:
        checksum = zlib.crc32(recording.read(0, 1000).numpy().tobytes())
        rng = np.random.default_rng([checksum, number, self.seed])
        if frontal:  # users may have any of them
            membership = torch.arange(len(recording.ch_names))[None] == frontal[number % len(frontal)]
        sfreq = float(rng.choice(RATES))
        pieces = varied_pieces(recording, membership, labels, sfreq, rng, self.harsh)
        return Signal(pieces, sfreq, torch.diag(membership.any(-1)))


@dataclass(frozen=True)
class OtherTheatres(OtherRecorders):
    """The same with harsher filters and the faults of a theatre, and loose electrodes as decoys."""

    harsh: ClassVar[bool] = True
    n_unlabelled: ClassVar[int] = ANAESTHESIA.stop
    rehearsed: ClassVar[range] = range(WAKING.start, ANAESTHESIA.stop)
    # Cold starts. Otherwise a short past would stand for an awake person.
    restart_windows: ClassVar[int | None] = 240
    # Harsh filters swell the spread of the top bands, which would hide what they tell as recorded.
    sets_the_scale: ClassVar[bool] = False

    def seeded(self, seed: int) -> Self:
        """The index depends on this draw more than on any other, so a range over seeds must cover it."""
        return replace(self, seed=seed)

    def per_round(self, labels: Labels) -> int:
        return 1 if labels.valid_bis else _COPIES_WITHOUT_BIS

    def unlabelled(self, n_regions: int, number: int) -> Signal:
        sfreq = RATES[number % len(RATES)]
        make = next(make for kind, make in _MAKERS if number < kind.stop)
        pieces = made_up_pieces(make, _MADE_UP_HOURS, sfreq, np.random.default_rng([number, self.seed]))
        return Signal(
            (piece.expand(n_regions, -1) for piece in pieces), sfreq, torch.eye(n_regions, dtype=torch.bool)
        )
