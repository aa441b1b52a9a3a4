"""Annotations that rule samples out: artefacts that a user marked, and samples that were never recorded."""

import re
from collections.abc import Iterable

import numpy as np

# As MNE, EEGLAB and BrainVision write them.
_LOST = re.compile(r"(?i:BAD[_ ](ACQ_SKIP|NAN|boundary)$)|EDGE|boundary$|New Segment")
_ARTEFACT = re.compile(r"BAD|(?i:bad([_ ]|$)|art[ei]fa[ck]ts?$)")
SKIPPED = "BAD_ACQ_SKIP"  # MNE's name for a gap


def is_lost(text: str) -> bool:
    """Whether an annotation marks a gap, or a join between two recordings."""
    return bool(_LOST.match(text))


def is_artefact(text: str) -> bool:
    return bool(_ARTEFACT.match(text)) and not is_lost(text)


def as_bad(text: str) -> str:
    """An artefact's description in the form that MNE leaves out."""
    if is_artefact(text) and text.lower().startswith("bad"):
        return text
    return f"BAD_{text}"


def artefact_samples(annotations: Iterable[tuple[float, float, str]], sfreq: float) -> np.ndarray:
    """(n, 2): each artefact's first sample, and the one after its last. One without a length takes one sample."""
    spans_s = [(onset, onset + duration) for onset, duration, text in annotations if is_artefact(text)]
    first, stop = np.rint(np.reshape(spans_s, (-1, 2)) * sfreq).astype(np.int64).T
    spans = np.stack([first, np.maximum(stop, first + 1)], 1)
    return spans[spans[:, 1] > 0].clip(0)
