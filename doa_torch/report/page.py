"""Sections as one self-contained HTML page, and as files."""

import base64
import io
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from jinja2 import Environment
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from doa_torch.report.files import figure_files
from doa_torch.report.page_tables import Block, blocks_of
from doa_torch.report.section import Section
from doa_torch.report.terms import terms_in
from doa_torch.storage import atomic, write_csv, write_text

_DPI = 150
_MOST_BESIDE_A_FIGURE = 100  # rows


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


def _with_blocks(section: Section, is_saved: bool) -> tuple[Section, list[Block]]:
    """The points of a figure would fill many sheets, so the page only names their file."""
    blocks = []
    text = section.text
    for name, table in section.tables.items():
        if is_saved and section.saves_tables and section.figures and len(table) > _MOST_BESIDE_A_FIGURE:
            text += f" {name}.csv has the numbers."
        else:
            blocks += blocks_of(table)
    return replace(section, text=text), blocks


def _words(facts: list[str], sections: list[tuple[Section, list[Block]]]) -> str:
    """What a reader meets on the page, without the tables of settings and names, whose words are not its terms."""
    words = list(facts)
    for section, blocks in sections:
        words += [section.title, section.text, *section.lines]
        words += [heading for block in blocks for heading in block.headings]
        if not section.code:
            words += {cell.text for block in blocks for row in block.rows for cell in row[:2]}
    return "\n".join(words)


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
    notices: Iterable[str],
    *,
    simulated: bool,
    save_parts: bool = True,
) -> None:
    """`notices` are all that the command gave. With `save_parts`, figures and tables are saved beside the page."""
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
    with_blocks = [_with_blocks(section, save_parts) for section in sections]
    page = template.render(
        title=title,
        facts=facts,
        notices=[notice for notice in dict.fromkeys(notices) if f"Warning: {notice}" not in facts],
        sections=with_blocks,
        terms=terms_in(_words(facts, with_blocks)),
        images=images,
        simulated=simulated,
    )
    write_text(path, page)
