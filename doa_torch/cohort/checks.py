"""Refuse a slip in the name of an event or a label before the long work."""

from collections.abc import Sequence
from contextlib import suppress

from doa_torch.cohort.labels import label_columns, labels_in
from doa_torch.cohort.phases import LIMITS
from doa_torch.cohort.settings import Settings
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError, notices_to, some_of
from doa_torch.io.names import name_key
from doa_torch.targets.base import LabelSettings
from doa_torch.targets.marker import markers_of


def _complaint(anchors: dict[str, str], labels: dict[str, None], settings: Settings) -> str:
    for name, rule in settings.given_rules.items():
        if lacking := rule.lacking({*anchors, *LIMITS}):
            return (
                f"The phase {name} needs {lacking}, which no recording has. Choose from: "
                f"{some_of([*LIMITS, *anchors.values()])}."
            )
    for name in settings.against or ():
        if name not in labels and name.lower() not in labels:
            return (
                f"No recording has values of {name} to rank the measures against. The labels are: "
                f"{some_of(labels) or 'none'}."
            )
    return ""


def require_names(cases: Sequence[Case], settings: Settings) -> None:
    """Recordings are read only until each name has been found, which is mostly in the first."""
    anchors: dict[str, str] = {}  # as written, by their keys
    known: dict[str, None] = {}
    is_any_read = False
    for case in cases:
        if not _complaint(anchors, known, settings):
            return
        with suppress(InputError, OSError), notices_to(lambda _: None):  # measuring it will tell of both
            _, labels = case.load(label_columns(settings.labels))
            markers = markers_of(labels, LabelSettings())
            anchors |= {name_key(text): text for text in (*markers, *(event.text for event in labels.events))}
            known |= dict.fromkeys(labels_in(labels, markers))
            is_any_read = True
    if is_any_read and (complaint := _complaint(anchors, known, settings)):
        raise InputError(complaint)
