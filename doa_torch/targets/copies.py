"""Training EEG beyond the recordings as they are."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from torch import Tensor

from doa_torch.io.labels import Labels
from doa_torch.io.recording import Recording


class Signal(NamedTuple):
    """EEG that is read piece by piece.

    Args:
        pieces: Each (n_chans, n_times), in microvolts.
        sfreq: Their rate, in Hz.
        membership: Boolean (n_regions, n_chans): which channels feed each region.

    Example:
        Three minutes of noise on one channel, made a minute at a time:

        >>> import torch
        >>> minutes = (10 * torch.randn(1, 60 * 125) for _ in range(3))
        >>> signal = Signal(minutes, 125, torch.tensor([[True]]))
    """

    pieces: Iterator[Tensor]
    sfreq: float
    membership: Tensor


@dataclass(frozen=True)
class Copies:
    """Varies whole recordings for `augment_hours`, before the pipeline. Copies are cached, and only ever trained on.

    A subclass is a frozen dataclass of plain values. A target names its own.

    Attributes:
        n_unlabelled: How many signals `unlabelled` makes. A head's `examples` may learn from their windows.
        rehearsed: The numbers of those that fine-tuning learns from too.
        restart_windows: If set, a copy's smoothing forgets its past this often.
        sets_the_scale: Whether the inputs are standardised by the copies too, or by the labelled originals alone.

    Example:
        >>> import torch
        >>> class Louder(Copies):
        ...     def varied(self, recording, labels, membership, frontal, number):
        ...         pieces = ((1 + number) * piece for piece in recording.pieces())
        ...         return Signal(pieces, recording.sfreq, membership)
        >>> recording = Recording(torch.ones(1, 250), 125)
        >>> copy = Louder().varied(recording, Labels(), torch.tensor([[True]]), [], number=1)
        >>> float(next(copy.pieces).mean())
        2.0
    """

    n_unlabelled: ClassVar[int] = 0
    rehearsed: ClassVar[range] = range(0)
    restart_windows: ClassVar[int | None] = None
    sets_the_scale: ClassVar[bool] = True

    def seeded(self, seed: int) -> Self:
        """@private The copies of a run with this seed."""
        return self

    def per_round(self, labels: Labels) -> int:
        """How many copies of a recording are made in each of up to four rounds.

        Args:
            labels: The recording's, so that a rare kind can get more copies.
        """
        return 1

    def varied(
        self, recording: Recording, labels: Labels, membership: Tensor, frontal: Sequence[int], number: int
    ) -> Signal:
        """Make one copy, as long as the recording. The same arguments must give the same copy.

        Args:
            recording: The original.
            labels: Its labels, which the copy keeps.
            membership: Which of its channels feed each region.
            frontal: Channels of which any could be the only region. It is empty if the regions are named.
            number: Which copy this is, from 1.
        """
        raise NotImplementedError

    def unlabelled(self, n_regions: int, number: int) -> Signal:
        """Make a signal that belongs to no recording, such as the noise of a loose electrode.

        Args:
            n_regions: How many regions the signal must feed.
            number: Which of the `n_unlabelled` signals this is, from 0.
        """
        raise NotImplementedError
