"""Sections as one self-contained HTML page, and as files."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from doa_torch.report.files import figure_files
from doa_torch.report.section import Section
from doa_torch.storage import atomic, write_csv, write_text

_DPI = 150
_MAX_ROWS = 1200


def _lay_out(figure: Figure) -> None:
    """Once and for all. A figure that still has a layout engine is drawn twice whenever it is saved."""
    FigureCanvasAgg(figure)
    figure.set_dpi(_DPI)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)


def _rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        _lay_out(figure)
        figure.savefig(
            buffer, format=kind, dpi=_DPI, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    return buffer.getvalue()


def _mark_as_simulated(figure: Figure) -> None:
    """In a strip of its own, as legends and titles can be as wide as the figure."""
    strip = 0.12 / figure.get_figheight()
    figure.set_layout_engine("constrained", rect=(0, strip, 1, 1 - strip))
    figure.text(0.995, 0.005, "simulated EEG", ha="right", va="bottom", fontsize=8, color="#A04000")


def _shown(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, float):
        return f"{cell:.3f}"
    return str(cell)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [list(map(_shown, row)) for row in table.head(_MAX_ROWS).itertuples(index=False)]


def _save_figure(folder: Path, name: str, figure: Figure, png: bytes) -> None:
    for file, content in zip(figure_files([name]), (png, _rendered(figure, "pdf"))):
        with atomic(folder / file) as scratch:
            scratch.write_bytes(content)


def save_tables(folder: Path, sections: list[Section], simulated: bool) -> None:
    for section in sections:
        if section.saves_tables:
            for name, table in section.tables.items():
                write_csv(folder / f"{name}.csv", table.round(6).assign(simulated=simulated))


def write_page(
    path: Path,
    title: str,
    facts: list[str],
    sections: list[Section],
    *,
    simulated: bool,
    save_parts: bool = True,
) -> None:
    """With `save_parts`, the figures and tables are saved beside the page too."""
    images = {}
    for section in sections:
        for name, figure in section.figures.items():
            if simulated:
                _mark_as_simulated(figure)
            png = _rendered(figure, "png")
            images[name] = base64.b64encode(png).decode(), round(figure.get_figwidth() * 100)
            if save_parts:
                _save_figure(path.parent, name, figure, png)
    if save_parts:
        save_tables(path.parent, sections, simulated)
    template = Environment(autoescape=True).from_string(
        Path(__file__).with_name("page.html").read_text("utf-8")
    )
    page = template.render(
        title=title,
        facts=facts,
        sections=sections,
        images=images,
        cells=_cells,
        max_rows=_MAX_ROWS,
        simulated=simulated,
    )
    write_text(path, page)
