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
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf", re.IGNORECASE | re.ASCII)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_UNLIKE_WESTERN = re.compile("[\udc80-\udcff][^\x00-\x7f]|[^\x00-\x7f][\udc80-\udcff]|[\udc81-\udc9f]")
_PIECE = 2**18  # characters
_LONGEST_LINE = 2**22  # characters
_AMBIGUOUS_COMMA = re.compile(r"[1-9]\d{0,2},\d{3}")  # as in 1,500
_DEFLATE_RATIO = 1032  # the most that gzip can reach
_encoding: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def decoding(encoding: str | None) -> Iterator[None]:
    """Within this, text that is not UTF-8 or UTF-16 has that encoding."""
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


def _mended(text: str) -> str:
    """Decode the bytes that were not UTF-8: in the user's encoding, or else each as Windows-1252.

    A file that was edited in two programs can hold both UTF-8 and Windows-1252.
    """
    if text.isascii() or not _STRAY_BYTE.search(text):
        return text
    content = text.encode(errors="surrogateescape")
    if encoding := _encoding.get():
        return content.decode(encoding, "replace")
    has_many_high_bytes = re.search(
        rb"[\x80-\xff]{3}|[\x81\x83\x8d\x8f\x90\x9d]|(?<![a-zA-Z])[\x80-\xff]{2}", content
    )
    if has_many_high_bytes and _UNLIKE_WESTERN.search(text):
        notify(
            "its text is not UTF-8 or Western European, and may be garbled. Name its encoding, such as "
            "cp1251, gbk, cp932 or cp949, with --encoding."
        )
    return _STRAY_BYTE.sub(lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), text)


def decode_label(field: bytes) -> str:
    return _mended(field.decode("utf-8-sig", "surrogateescape")).strip("\x00 ")


def _require_size(path: Path, is_packed: bool) -> None:
    size = path.stat().st_size
    if is_packed and size * _DEFLATE_RATIO > limits.MAX_TEXT_GB * 2**30:
        with gzip.open(path) as file:
            while file.read(2**22):
                limits.require_text(file.tell())
    limits.require_text(size)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file's first bytes have its mark, or the zeros of UTF-16 without one."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) <= len(head) / 3:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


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
        wide = _wide_encoding(file.read(4096))
        file.seek(0)
        reader = io.TextIOWrapper(file, wide or "utf-8", "replace" if wide else "surrogateescape", newline="")
        is_first = True
        while text := reader.read(_PIECE):
            if is_first and re.search("[\x00-\x08\x0e-\x19]", text.rstrip("\x00")[:4096] or text):
                raise InputError("it is not a text file. Check that its extension matches its format.")
            text = _mended(_to_end_of_row(reader, text)).rstrip("\x00\x1a")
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
