"""The target that a name stands for: one of ours, or a column of the label files."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from doa_torch.errors import InputError, require_choice
from doa_torch.index.target import Bis
from doa_torch.targets.base import LabelSettings, Target
from doa_torch.targets.column import Column
from doa_torch.targets.depth import Depth
from doa_torch.targets.marker import Marker
from doa_torch.targets.several import Several, Unlabelled

BUILT_IN: dict[str, type[Target]] = {"induction": Marker, "recovery": Marker, "depth": Depth, "index": Bis}

Targets = str | Target | Sequence[str | Target] | None


def target_named(name: str, settings: LabelSettings, **of_column: Any) -> Target:
    """`of_column` holds the arguments of `Column`. With a `kind`, even one of our names means a column."""
    if not isinstance(name, str) or not name:
        raise InputError(
            f"A target must be {', '.join(BUILT_IN)} or a column of the label files; got {name!r}."
        )
    given = {key: value for key, value in of_column.items() if value is not None}
    if name not in BUILT_IN or "kind" in given:
        return Column(name, settings, **given)
    if given:
        raise InputError(f"{', '.join(given)} applies to a column of your own, and not to the target {name}.")
    return BUILT_IN[name](name, settings)


def _share_of(target: str | Target, of_column: dict[str, Any]) -> dict[str, Any]:
    """An argument is a dict by target, or holds for all that are columns."""
    if isinstance(target, Target):
        name = target.name
        is_column = bool(target.columns)
    else:
        name = target
        is_column = target not in BUILT_IN
    share = {key: value for key, value in of_column.items() if is_column and not isinstance(value, Mapping)}
    return share | {key: value.get(name) for key, value in of_column.items() if isinstance(value, Mapping)}


def target_of(target: Targets, labels: Mapping[str, Any] | None, of_column: dict[str, Any]) -> Target:
    """From the data module's arguments. A `Target` keeps its own settings, but for those given."""
    if target is None:
        return Unlabelled()
    parts = target if isinstance(target, list | tuple) else [target]
    names: list[Any] = [getattr(part, "name", part) for part in parts]
    for key, value in of_column.items():
        if isinstance(value, Mapping):
            for name in value:
                require_choice(f"each key of {key}", name, names)
    if isinstance(target, list | tuple):
        return Several.of([target_of(part, labels, _share_of(part, of_column)) for part in target])
    of_column = {
        key: value.get(names[0]) if isinstance(value, Mapping) else value for key, value in of_column.items()
    }
    settings = target.settings if isinstance(target, Target) else LabelSettings()
    for key in labels or ():
        require_choice("each key of labels", key, asdict(settings))
    settings = replace(settings, **labels or {})
    if not isinstance(target, Target):
        return target_named(names[0], settings, **of_column)
    given = {name: value for name, value in of_column.items() if value is not None}
    if given and not isinstance(target, Column):
        raise InputError(
            f"{', '.join(given)} applies to a column of your own, and not to the target {target.name}."
        )
    return replace(target, settings=settings, **given)
