"""Refuse a faulty feature, or a slip in the name of an event or a label, before the long work."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch

from doa_torch.cohort.labels import label_columns, labels_in
from doa_torch.cohort.over_time import TIME_COLUMNS
from doa_torch.cohort.phases import LIMITS
from doa_torch.cohort.settings import Settings
from doa_torch.cohort.summary import summary_columns
from doa_torch.cohort.windows import feature_columns, feature_table
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError, notices_to, some_of
from doa_torch.io.names import name_key
from doa_torch.io.recording import Recording
from doa_torch.pipeline.features import Features, by_column
from doa_torch.pipeline.specs import function_layer
from doa_torch.setting_limits import MAX_MEASURES
from doa_torch.targets.base import LabelSettings
from doa_torch.targets.marker import markers_of

_TRIAL_SFREQ = 250.0


def _by_column(features: Any) -> dict[str, Any]:
    if isinstance(features, Mapping):
        return dict(features)
    listed = [features] if isinstance(features, str) or callable(features) else list(features)
    names = [
        name if isinstance(name, str) else getattr(name, "__name__", type(name).__name__) for name in listed
    ]
    return by_column(zip(names, listed))


def tried_features(features: Features, settings: Settings) -> dict[str, Any]:
    """With PE. They are tried on noise first, so that a faulty one is refused once, and not for each recording."""
    chosen = {"pe": "pe"} | _by_column(features)
    for name, feature in chosen.items():
        if callable(feature) and not isinstance(feature, torch.nn.Module | type):
            # The layer learns here what the function takes, before any thread shares it.
            chosen[name] = function_layer(feature)
    sfreq = settings.resample or _TRIAL_SFREQ
    n_times = round(2 * settings.length_s * sfreq)
    noise = 20 * torch.randn(n_times, generator=torch.Generator().manual_seed(0))
    with notices_to(lambda _: None):
        table = feature_table(Recording(noise, sfreq), chosen, settings)
    taken = summary_columns(settings)
    if settings.over_time:
        taken.update(TIME_COLUMNS)
    if (n_measures := len(feature_columns(table)) + len(settings.all_bands)) > MAX_MEASURES:
        raise InputError(
            f"The features and bands make {n_measures:,} measures; the limit is {MAX_MEASURES}, as every two are "
            "compared. Choose fewer, or get their values from `doa-torch features`."
        )
    if clashing := [column for column in feature_columns(table) if column in taken]:
        raise InputError(f"The summary already has a column {clashing[0]}. Give that feature another name.")
    return chosen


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
