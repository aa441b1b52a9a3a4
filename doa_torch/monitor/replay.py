"""A recording as a stream."""

import time
from collections.abc import Iterator

from torch import Tensor

from doa_torch.errors import require_positive
from doa_torch.io.recording import Recording

_TICK_S = 0.1  # of the clock on the wall
_MAX_CHUNK_S = 60.0


def replay(recording: Recording, speed: float) -> Iterator[Tensor]:
    """Chunks (n_chans, n_times), each when it is due at `speed` times real time; at 0, at once."""
    if speed:
        require_positive("--speed", speed)  # now, and not with the first chunk, when the log has been opened
    return _chunks(recording, speed)


def _chunks(recording: Recording, speed: float) -> Iterator[Tensor]:
    chunk_s = _MAX_CHUNK_S
    if speed:
        chunk_s = min(chunk_s, speed * _TICK_S)
    size = max(1, round(chunk_s * recording.sfreq))
    started = time.monotonic()
    for start in range(0, recording.n_times, size):
        chunk = recording.read(start, start + size)
        if speed:
            due = started + (start + chunk.shape[-1]) / recording.sfreq / speed
            time.sleep(max(0.0, due - time.monotonic()))
        yield chunk
