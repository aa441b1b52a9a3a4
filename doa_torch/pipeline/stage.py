"""A step of one's own between a pipeline's filter and its features."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from doa_torch.functional.spectrum import Spectrum


class Windows(NamedTuple):
    """Some consecutive windows of filtered EEG, in microvolts. There may be batch axes before `n`.

    Args:
        signal: (..., n, n_regions, n_times), which the features are taken from.
        span: The same as it was filtered, with the earlier samples that the stages have asked for.
        quality: (..., n), 0 where a window is clean.
        raw_powers: (..., n, 3), the first region's power before the filter: all, above 45 Hz, and at 30-45 Hz.
        signs: (..., n, n_signs), whatever the stages have noted for the readout.
        time_s: (n,), where each window ends.
        unfiltered: (..., n, n_regions, step), the samples since the window before, resampled but not filtered. Only
            a continuous pipeline keeps them.
        spectrum: That of `signal`, if a stage has worked it out. Spectral features then reuse it.

    Example:
        A stage's step gives its windows back with some fields replaced:

        >>> def without_offset(windows: Windows) -> Windows:
        ...     centred = windows.signal - windows.signal.mean(-1, keepdim=True)
        ...     return windows._replace(signal=centred, spectrum=None)
    """

    signal: Tensor
    span: Tensor
    quality: Tensor
    raw_powers: Tensor
    signs: Tensor
    time_s: np.ndarray
    unfiltered: Tensor
    spectrum: Spectrum | None = None


Step = Callable[[Windows], Windows]


@dataclass(frozen=True)
class Stage:
    """Changes or rejects windows, in training and in the monitor alike.

    A subclass is a frozen dataclass of plain values, so that a model's file can hold it. A target names its stages.

    Attributes:
        past_s: How many seconds of EEG it needs, up to each window's end.
        n_signs: How many columns it adds to `Windows.signs`.
        continuous: Whether the pipeline then gives a row from the first step on, and measures in float64 so that
            the size of a live stream's chunks leaves no trace in the digits.
        changes_signal: Whether features differ for it. If not, it only judges the windows.

    Example:
        >>> from doa_torch.hooks import Quality
        >>> @dataclass(frozen=True)
        ... class RejectLarge(Stage):
        ...     changes_signal = False
        ...     limit_uv: float = 200.0
        ...
        ...     def start(self, sfreq):
        ...         return self.step
        ...
        ...     def step(self, windows):
        ...         is_large = windows.signal.abs().amax((-2, -1)) > self.limit_uv
        ...         return windows._replace(quality=windows.quality.masked_fill(is_large, Quality.amplitude))
        >>> step = RejectLarge(limit_uv=150).start(sfreq=125)
    """

    past_s: ClassVar[float] = 0.0
    n_signs: ClassVar[int] = 0
    continuous: ClassVar[bool] = False
    changes_signal: ClassVar[bool] = True

    @property
    def own_filter(self) -> dict[str, Any] | None:
        """A filter to see the EEG through, in place of the pipeline's. The stage then only judges the windows."""
        return None

    def start(self, sfreq: float) -> Step:
        """Begin a recording.

        Args:
            sfreq: The rate of the windows, in Hz.

        Returns:
            The function that is given the recording's windows in order, and returns them changed.
        """
        raise NotImplementedError
