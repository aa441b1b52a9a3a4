"""Text as people save it: any usual encoding, separator and way of writing numbers."""

import codecs
import csv
import gzip
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from doa_torch.errors import InputError, notify
from doa_torch.io import limits

SEPARATORS = ("\t", ";", ",", "|", " ")
MISSING = frozenset(
    ("", "nan", "-nan", "-nan(ind)", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", ".")
)
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf", re.IGNORECASE | re.ASCII)
_AS_BYTES = "latin-1"
_ASSUMED = (
    "{} not UTF-8, and {} taken as Windows-1252. If letters look wrong, name the encoding, such as cp1251, gbk, "
    "cp932 or cp949, with --encoding."
)
_PIECE = 2**18  # characters
_LONGEST_LINE = 2**22  # characters
_AMBIGUOUS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")  # as in 1,500
_DEFLATE_RATIO = 1032  # the most that gzip can reach
_encoding: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def decoding(encoding: str | None) -> Iterator[None]:
    """Within this, text that has no byte-order mark and is not UTF-8 has that encoding."""
    try:
        b"\x80".decode(encoding or "ascii", "replace")
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"there is no encoding {encoding!r}. Use one such as cp1251, gbk, cp932 or cp949."
        ) from error
    token = _encoding.set(encoding or _encoding.get())
    try:
        yield
    finally:
        _encoding.reset(token)


def chosen_encoding() -> str | None:
    return _encoding.get()


def _decoded(content: bytes) -> tuple[str, bool]:
    """The text, and whether it had to be taken as Windows-1252."""
    if content.isascii():
        return content.decode(), False
    from bs4 import UnicodeDammit  # it is slow to load, and most headers are ASCII

    # Latin-1 has the five bytes that Windows-1252 lacks, so the library never comes to guess.
    found = UnicodeDammit(content, user_encodings=["utf-8", "windows-1252", "latin-1"])
    is_western = found.original_encoding in ("windows-1252", "latin-1")
    if is_western and (named := _encoding.get()):
        return content.decode(named, "replace"), False  # a field of fixed width may end inside a letter
    return found.unicode_markup or "", is_western


def decode_label(field: bytes) -> str:
    """A field of a binary file."""
    text, is_assumed = _decoded(field)
    if is_assumed and not text.replace("µ", "").replace("°", "").isascii():  # units are always written so
        notify(_ASSUMED.format("some of its labels are", "were"))
    return text.strip("\x00 ")


def _require_size(path: Path, is_packed: bool) -> None:
    size = path.stat().st_size
    if is_packed and size * _DEFLATE_RATIO > limits.MAX_TEXT_GB * 2**30:
        with gzip.open(path) as file:
            while file.read(2**22):
                limits.require_text(file.tell())
    limits.require_text(size)


def _open_text(file: gzip.GzipFile | io.BufferedReader) -> io.TextIOWrapper:
    """UTF-16 and UTF-32 must be decoded before they are cut into lines. Any other text stays bytes, as Latin-1."""
    from bs4.dammit import EncodingDetector

    head = file.read(4).ljust(4)  # a mark alone is too short for the library
    rest, marked = EncodingDetector.strip_byte_order_mark(head)
    file.seek(len(head) - len(rest))
    encoding = marked or _encoding.get() or "utf-8"
    is_wide = re.fullmatch(r"utf-(16|32)-[lb]e", codecs.lookup(encoding).name)
    return io.TextIOWrapper(file, encoding if is_wide else _AS_BYTES, "replace", newline="")


def _to_end_of_row(reader: io.TextIOWrapper, text: str) -> str:
    """`text`, read on to the end of a line. Neither a quoted cell nor a run of empty rows is cut in two."""
    line = reader.readline(_LONGEST_LINE)
    if len(line) == _LONGEST_LINE:
        raise InputError(
            "it has a line of over 4 MB. EEG needs one row for each sample and one column for each channel."
        )
    text += line
    for _ in range(50):
        is_unfinished = line and (not line.strip(" \t;,|\r\n") or text.count('"') % 2)
        if not is_unfinished:
            break
        line = reader.readline(_LONGEST_LINE)
        text += line
    return text


def text_pieces(path: Path) -> Iterator[str]:
    """A file's text in whole lines that end in "\\n", a part at a time. It may be gzipped."""
    with path.open("rb") as stored:
        is_packed = stored.read(2) == b"\x1f\x8b"
    _require_size(path, is_packed)
    with gzip.open(path) if is_packed else path.open("rb") as file:
        reader = _open_text(file)
        is_first = True
        was_told = False
        while text := reader.read(_PIECE):
            if is_first and re.search("[\x00-\x08\x0e-\x19]", text.rstrip("\x00")[:4096] or text):
                raise InputError(
                    "it is not a text file. Check that its extension matches its format. UTF-16 without a "
                    "byte-order mark needs --encoding utf-16-le or utf-16-be."
                )
            text = _to_end_of_row(reader, text)
            if reader.encoding == _AS_BYTES:
                text, is_assumed = _decoded(text.encode(_AS_BYTES))
                if is_assumed and not was_told:
                    notify(_ASSUMED.format(f"the text of {path.name} is", "was"))
                    was_told = True
            text = text.rstrip("\x00\x1a")
            if is_first:
                text = text.lstrip("\ufeff")
            is_first = False
            yield text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return "".join(text_pieces(path))


def tidy(cell: str) -> str:
    """Without padding, invisible characters and typographic minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", cell)).replace("\u2212", "-")
        cell = re.sub("[\xa0\u202f\u2009]", " ", cell)
    return cell.strip()


def narrow(text: str) -> str:
    """Full-width digits and brackets, as East Asian keyboards type them, in their ASCII form."""
    return text if text.isascii() else text.translate(_NARROW)


def split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip()
    try:
        return [
            tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def last_mark(number: str) -> str:
    """The later of a number's last comma and last point. It is a point if it has neither."""
    return "," if number.rfind(",") > number.rfind(".") else "."


def parse_number(cell: str, decimal: str | None = None) -> float | None:
    """None if `cell` is no number. Without `decimal`, the last of its points and commas is the decimal mark."""
    text = _GROUPING.sub("", narrow(tidy(cell)))
    decimal = decimal or last_mark(text)
    grouping = "." if decimal == "," else ","
    if grouping in text:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{decimal}\d*)?", text):
            return None
        text = text.replace(grouping, "")
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def parse_numbers(cells: Sequence[str]) -> list[float | None]:
    """A column's finite numbers. 1,500 is a decimal only if another cell shows that commas are decimal marks."""
    decimal_commas = any("," in cell and not _AMBIGUOUS_COMMA.fullmatch(cell) for cell in cells)
    numbers = map(parse_number if decimal_commas else parse_quantity, cells)
    return [number if number is not None and math.isfinite(number) else None for number in numbers]


def parse_quantity(cell: str) -> float | None:
    """A lone number, where no column shows which decimal mark is in use."""
    if _AMBIGUOUS_COMMA.fullmatch(tidy(cell)):
        raise InputError(
            f"{cell!r} could have a decimal comma or a thousands comma. Write it without the comma."
        )
    return parse_number(cell)
