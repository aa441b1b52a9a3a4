"""What was run, as plain values and in words."""

import re
from dataclasses import asdict
from typing import Any

from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.errors import notify
from doa_torch.models.model import Model
from doa_torch.pipeline.plain import as_plain
from doa_torch.report.words import part_in_words
from doa_torch.storage import is_plain

LeftOut = list[tuple[str, str, str]]


def _as_text(value: object) -> str:
    """Without addresses, which would tell two equal settings apart."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", " ".join(repr(value).split()))


def plain_or_text(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value if is_plain(value) else _as_text(value) for key, value in values.items()}


def settings_of(windows: LabelledWindows) -> dict[str, Any]:
    inputs = as_plain(windows.recipe)
    del inputs["_class_"]
    labels = as_plain(asdict(windows.target.settings))
    return {
        "data": windows.cohort.data.name,
        "inputs": inputs,
        "labels": labels,
        "augment_hours": windows.augment_hours,
        "covariates": list(windows.covariates),
        "dense": windows.dense,
        "balance": windows.balance,
    }


def method_of(model: Model, n_trained: int) -> str:
    kind = part_in_words(type(model.members[0]).__name__)
    words = f"one {kind}" if n_trained == 1 else f"{n_trained:,} members, each one {kind}"
    if len(model.members) < n_trained:
        words += f", of which the best {len(model.members) / n_trained:.0%} vote"
    if model.covariates:
        words += f", told {', '.join(model.covariate_names)}"
    return words


def leave_out(left_out: LeftOut, who: str, scope: str, reason: str) -> None:
    left_out.append((who, scope, reason))
    notify(f"{who} is left out of {scope}: {reason}.")


def subjects_left_out(windows: LabelledWindows) -> LeftOut:
    """They are named in notices too."""
    left_out: LeftOut = []
    for name, part in windows.parts.items():
        for subject, reason in part.left_out.items():
            leave_out(left_out, subject, name, reason)
    return left_out


def why_no_rows(reasons: dict[str, str]) -> str:
    subject, reason = next(iter(reasons.items()))
    return f"no patient has the labels for it ({subject}: {reason})"
