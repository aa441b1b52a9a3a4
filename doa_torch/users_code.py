"""A digest of a user's code, so that nothing computed by an earlier version of it is taken for current."""

import inspect
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from doa_torch.storage import digest

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_FRAMEWORKS = ("doa_torch", "torch", "lightning", "torchmetrics")


def is_users(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] not in _FRAMEWORKS


def _source_file(module: ModuleType | None) -> Path | None:
    file = vars(module).get("__file__") if module else None
    return Path(file) if isinstance(file, str) and Path(file).is_file() else None


def _own_imports(module: ModuleType) -> list[ModuleType]:
    """The modules that it takes names from, and that are neither ours nor installed."""
    found = []
    for value in list(vars(module).values()):
        if inspect.isclass(value) or inspect.isfunction(value):
            value = sys.modules.get(value.__module__)
        if not isinstance(value, ModuleType) or value.__name__.partition(".")[0] in (
            *_FRAMEWORKS,
            "__main__",
        ):
            continue
        if (file := _source_file(value)) and not str(file).startswith(_INSTALLED):
            found.append(value)
    return found


def code_digest(code: Any) -> str:
    """Of the file that defines a class or function, and of the user's other files that it imports."""
    home = sys.modules.get(code.__module__)
    if home is None or code.__module__ == "__main__" or not _source_file(home):
        # The rest of a script changes often, and for other reasons.
        with suppress(OSError, TypeError):
            return digest(inspect.getsource(code))[:16]
        return digest(_compiled(code))[:16]
    modules = [home]
    for module in modules:
        modules += [other for other in dict.fromkeys(_own_imports(module)) if other not in modules]
    files = filter(None, map(_source_file, modules))
    return digest(sorted(file.read_text("utf-8", "replace") for file in files))[:16]


def _compiled(code: Any) -> list[Any]:
    """What stands for code that has no source, as in a notebook."""
    functions = vars(code).values() if inspect.isclass(code) else [code]
    bodies = [function.__code__ for function in functions if inspect.isfunction(function)]
    return [
        [
            body.co_code.hex(),
            body.co_names,
            [repr(value) for value in body.co_consts if not inspect.iscode(value)],
        ]
        for body in bodies
    ]
