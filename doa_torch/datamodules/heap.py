"""Hand freed memory back to the system.

A loop over recordings keeps a little of each and frees a lot. glibc often cannot reuse the holes that this
leaves between torch's aligned blocks, and the process would grow by a recording with every turn.
"""

import ctypes
import mmap
import sys
from pathlib import Path

_SLACK_BYTES = 2**27
LITTLE_SLACK = 2**24  # for where a run is at its largest
_USAGE = Path("/proc/self/statm")
_trim = None
if sys.platform == "linux" and _USAGE.exists():
    _trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
_lowest = 0


def _resident_bytes() -> int:
    return int(_USAGE.read_bytes().split()[1]) * mmap.PAGESIZE


def trim_heap(slack_bytes: int = _SLACK_BYTES) -> None:
    """Cheap enough for every turn: it acts only once the process has grown by `slack_bytes`."""
    global _lowest
    if _trim is None:
        return
    now = _resident_bytes()
    _lowest = min(_lowest, now)
    if now > _lowest + slack_bytes:
        _trim(0)
        _lowest = _resident_bytes()
