"""Stages, targets and outputs as plain values, for a file. They are dataclasses, and a name is never imported."""

from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

from doa_torch.errors import InputError
from doa_torch.pipeline.specs import Trusted, name_of, require_trusted


def stored_name(cls: type) -> str:
    """A class's name in a file. Ours go without their module, so that moving one breaks no file."""
    if cls.__module__.startswith("doa_torch."):
        return f"doa_torch.{cls.__name__}"
    return name_of(cls)


def by_stored_name(classes: Iterable[type]) -> Trusted:
    return {stored_name(cls): cls for cls in classes}


def as_plain(value: Any) -> Any:
    """A dataclass becomes a dict of its fields, with its name under "_class_". A field with no repr is left out."""
    if is_dataclass(value):
        stored = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
        return {"_class_": stored_name(type(value)), **as_plain(stored)}
    if isinstance(value, dict):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if not isinstance(value, str | int | float | None):
        raise InputError(f"A {type(value).__name__} cannot be stored. Use numbers, text and lists as fields.")
    return value


def from_plain(value: Any, trusted: Trusted) -> Any:
    if isinstance(value, list):
        return [from_plain(item, trusted) for item in value]
    if not isinstance(value, dict):
        return value
    arguments = {key: from_plain(item, trusted) for key, item in value.items() if key != "_class_"}
    if "_class_" not in value:
        return arguments
    require_trusted(value["_class_"], trusted)
    return trusted[value["_class_"]](**arguments)
