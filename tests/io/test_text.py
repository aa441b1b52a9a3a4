import gzip

import pytest

from doa_torch import InputError
from doa_torch.errors import notices_to
from doa_torch.io.formats.text import decode_label, decoding, read_text, text_pieces

MARKED = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture
def read(tmp_path):
    """Gives a file's text, and the notices about it."""

    def saved_and_read(content, encoding=None):
        (tmp_path / "a.csv").write_bytes(content)
        notices = []
        with notices_to(notices.append), decoding(encoding):
            return read_text(tmp_path / "a.csv"), notices

    return saved_and_read


@pytest.mark.parametrize("text", ["µV", "", "Müller;€\n😴\n"])
@pytest.mark.parametrize("encoding", MARKED)
@pytest.mark.parametrize("named", [None, "cp1251"])
def test_a_byte_order_mark_decides(read, text, encoding, named):
    assert read(f"\ufeff{text}".encode(encoding), named) == (text, [])


@pytest.mark.parametrize("named", [None, "cp1251"])
def test_utf_8_comes_first(read, named):
    assert read("µV".encode(), named) == ("µV", [])


@pytest.mark.parametrize("text", ["µV", "é", "Müller’s €"])
def test_windows_1252_is_read_with_a_notice(read, text):
    found, (notice,) = read(text.encode("cp1252"))
    assert found == text
    assert "a.csv" in notice and "Windows-1252" in notice


@pytest.mark.parametrize(
    ("text", "encoding"), [("Пациент", "cp1251"), ("患者", "gbk"), ("é", "cp1252"), ("µV\n", "utf-16-be")]
)
def test_a_named_encoding_is_read_without_one(read, text, encoding):
    assert read(text.encode(encoding), encoding) == (text, [])


def test_utf_16_without_its_mark_is_refused_with_the_remedy(read):
    with pytest.raises(InputError, match="--encoding utf-16-le"):
        read("time,Fp1\n".encode("utf-16-le"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_large_table_comes_in_pieces_and_its_last_line_is_read_right(tmp_path, encoding):
    text = "1.25,µ\n" * 50_000 + "1.25,\n" * 100_000 + "2,éveil\n"
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode(encoding)))
    notices = []
    with notices_to(notices.append):
        pieces = list(text_pieces(tmp_path / "a.csv.gz"))
    assert len(pieces) > 2
    assert "".join(pieces) == text
    assert len(notices) == (encoding == "cp1252")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_unit_in_a_binary_header_needs_no_notice(encoding):
    with notices_to(pytest.fail):
        assert decode_label("µV      ".encode(encoding)) == "µV"


def test_a_label_that_is_cut_inside_a_letter_loses_only_that():
    with decoding("gbk"):
        assert decode_label("清醒麻醉".encode("gbk")[:-1]) == "清醒麻\ufffd"
