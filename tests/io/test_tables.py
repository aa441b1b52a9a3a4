import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doa_torch import InputError, read_recording
from doa_torch.io.formats.source import Asked
from doa_torch.io.formats.text_table import read_table
from doa_torch.io.times import parse_time
from tests.support import noise

EEG = noise(2, 1280)
TIMES = np.arange(1280) / 128


def table(times=TIMES, name="time_s", separator=",", decimal=".", eeg=EEG):
    rows = [
        [name, "Fp1 (µV)", "F7 (µV)"],
        *([str(cell).replace(".", decimal) for cell in row] for row in zip(times, *eeg)),
    ]
    return "\n".join(separator.join(row) for row in rows) + "\n"


def clock(start_s):
    return [f"{int(t // 3600 % 24):02}:{int(t // 60 % 60):02}:{t % 60:06.3f}" for t in start_s + TIMES]


@pytest.fixture
def read(tmp_path):
    def saved_and_read(text, encoding="utf-8", **options):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_recording(tmp_path / "a.csv", **options)

    return saved_and_read


SAME = {
    "plain": table(),
    "tabs": table(separator="\t"),
    "bars": table(separator="|"),
    "decimal_commas": table(separator=";", decimal=","),
    "windows": table().replace("\n", "\r\n"),
    "title": "Exported on 2024-01-05\n\n" + table(),
    "comments": "# device 7\n% filter: none\n" + table(),
    "empty_rows": table().replace("\n", "\n\n", 9) + ",,\n\n",
    "quoted": '"' + table().strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "trailing_separator": table().replace("\n", ",\n"),
    "full_width": table().replace("(µV)", "（µV）"),
    "units_row": table().replace("\n", "\ns,-,-\n", 1),
    "milliseconds": table(np.rint(1000 * TIMES).astype(int), "Time (ms)"),
    "rounded": table(TIMES.round(2)),
    "jitter": table(1.7e9 + TIMES + np.random.default_rng(0).uniform(0, 0.004, 1280), "timestamp"),
    "packets": table(np.repeat(TIMES[15::16], 16), "timestamp"),
    "clock": table(clock(36_000), "Time"),
    "midnight": table([f"2024-01-05 {time}" for time in clock(86_395)], "Time"),
    "stated_rate": "# Sample rate = 128 Hz\n" + table(np.arange(1280) % 256, "Sample Index"),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table_however_it_is_laid_out(read, name):
    recording = read(SAME[name])
    assert (recording.sfreq, recording.sites) == (128, ["Fp1", "F7"])
    np.testing.assert_allclose(recording.data, EEG, atol=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    np.testing.assert_allclose(
        read(table(eeg=EEG / 1000).replace("µV", "mV").replace("time_s", "temps écoulé"), encoding).data,
        EEG,
        atol=1e-4,
    )


def test_missing_cells_and_lost_rows_are_gaps(read):
    expected = EEG.copy()
    kept = np.r_[:300, 400:1280]
    expected[0, 5] = expected[:, 300:400] = np.nan
    for times, name in ((TIMES, "time_s"), (np.arange(1280) % 256, "counter")):
        text = "# fs: 128\n" + table(times[kept], name, eeg=expected[:, kept]).replace("nan", "")
        np.testing.assert_allclose(read(text).data, expected, atol=1e-4)


def test_one_column_without_a_header(read):
    text = "\n".join(str(value).replace(".", ",") for value in EEG[0])
    with pytest.raises(InputError, match="--sfreq"):
        read(text)
    np.testing.assert_allclose(read(text, sfreq=128).data, EEG[:1], atol=1e-4)


def test_markers_and_bis_are_not_eeg(read):
    recording = read(
        "time,Fp1,BIS,marker\n"
        + "".join(f"{t},{x},{90 - int(t)},{'LOC' * int(t == 2)}\n" for t, x in zip(TIMES, EEG[0]))
    )
    assert recording.ch_names == ["Fp1"]
    assert recording.annotations == [(2, 0, "LOC")]
    assert recording.tracks["bis"].values[0] == 90


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# fs = 250\n" + table(), "states a rate of 250 Hz, but its times give 128"),
        (table(np.r_[TIMES[:640], TIMES[:640] + 1]), "backwards"),
        (table().replace(f",{EEG[0, 700]},{EEG[1, 700]}", ",oops,1"), "line 702 has 'oops'"),
        (table(np.r_[TIMES[:-1], 1e8]), "limit is 14"),
        (re.sub(r",-([\d.]+)", r",(\1)", table()), "line \\d has '\\("),
        (table().replace("\n0.0,", "\n#DIV/0!,"), "line 2 has '#DIV/0!'"),
        ("name,city\nAnn,Oslo\n", "no table of numbers"),
    ],
    ids=["two_rates", "backwards", "word", "years", "brackets", "broken_first_cell", "not_eeg"],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=f"a.csv: .*{cause}"):
        read(text)


CELLS = st.sampled_from(
    ["1", "2.5", "-3,5", "", "NaN", "1e999", "time", "Fp1", "index", "#", '"', "0:01.5", "µV", "fs=100", " "]
)


@given(st.lists(st.lists(CELLS, max_size=4), max_size=8), st.sampled_from(",;\t "), st.booleans())
def test_any_table_reads_or_is_refused(tmp_path_factory, rows, separator, with_samples):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    lines = [separator.join(row) for row in rows]
    path.write_text(
        "\n".join(
            lines[:4] + [f"{n / 100}{separator}{n % 7}.5" for n in range(30 * with_samples)] + lines[4:]
        ),
        "utf-8",
    )
    try:
        assert read_table(path, Asked(100)).channels
    except InputError as error:
        assert str(error).endswith((".", "?"))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("90,5", 90.5), ("90 s", 90), ("1:30", 90), ("75:00", 4500), ("1:01:30.5", 3690.5)],
)
def test_times(text, seconds):
    assert parse_time(text).elapsed_s == seconds


@given(st.text("0123456789:.,-e sin٣", max_size=10))
def test_any_time_parses_or_is_refused(text):
    try:
        assert 0 <= parse_time(text).elapsed_s < 1e9
    except InputError as error:
        named = repr(text.strip())[1:4] if text.strip() else "no time"
        assert named in str(error) or repr(text) in str(error)
