"""Tables of words for a terminal, as Markdown and as LaTeX. A user's names stay text in each."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from doa_torch.io.output_gate import MADE_BY

_IN_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",  # after the end of a row, it would open an argument
}


class TextTable(NamedTuple):
    caption: str
    cells: pd.DataFrame
    conclusion: str


def _one_line(text: object) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in str(text)).split())


def _rows(cells: pd.DataFrame) -> list[list[str]]:
    """The headings come first."""
    return [list(map(_one_line, row)) for row in (cells.columns, *cells.to_numpy())]


def aligned(cells: pd.DataFrame) -> str:
    rows = _rows(cells)
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def as_plain_text(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    blocks = [
        f"{_one_line(caption)}\n\n{aligned(cells)}\n\n{_one_line(conclusion)}"
        for caption, cells, conclusion in tables
    ]
    return "\n\n".join([*blocks, "\n".join(map(_one_line, notes))])


def _markdown(text: str) -> str:
    """An underscore inside a word, and a bracket that opens no link, mean nothing and stay as they are."""
    return re.sub(r"[\\`*|<>&$~#]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])", r"\\\g<0>", _one_line(text))


def as_markdown(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    blocks = [f"<!-- {MADE_BY} -->"]
    for caption, cells, conclusion in tables:
        headings, *rows = (f"| {' | '.join(map(_markdown, row))} |" for row in _rows(cells))
        rule = "|---" * cells.shape[1] + "|"
        blocks += [_markdown(caption), "\n".join([headings, rule, *rows]), _markdown(conclusion)]
    return "\n\n".join([*blocks, *map(_markdown, notes)]) + "\n"


def _latex(text: str) -> str:
    escaped = "".join(_IN_LATEX.get(letter, letter) for letter in _one_line(text))
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)


def as_latex(tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    """Each table is a float of its own, so each has the notes."""
    lines = [f"% {MADE_BY} It needs the packages booktabs and graphicx."]
    for caption, cells, conclusion in tables:
        headings, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in _rows(cells))
        lines += [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(caption)} {_latex(conclusion)}}}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{'l' * cells.shape[1]}}}",
            r"\toprule",
            headings,
            r"\midrule",
            *rows,
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {' '.join(map(_latex, notes))}}}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"
