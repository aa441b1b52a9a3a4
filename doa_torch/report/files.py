"""The names of the files that are saved beside a page, so that a folder can be checked before any work."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

Study = TypeVar("Study", bound=Callable[..., Any])
REPORT_FILE = "report.html"
FIGURES = "figures"


def figure_files(names: Iterable[str]) -> list[str]:
    return [f"{FIGURES}/{name}.{kind}" for name in names for kind in ("png", "pdf")]


def saves(tables: Sequence[str] = (), figures: Sequence[str] = ()) -> Callable[[Study], Study]:
    """Declare the names, or patterns, of a study's tables and figures."""

    def declare(study: Study) -> Study:
        study.files = [*(f"{name}.csv" for name in tables), *figure_files(figures)]  # type: ignore[attr-defined]
        return study

    return declare
