"""Each kind of report on paper and on screens, and what it tells a reader who sees nothing else."""

import io
import json
import re
import shutil

import pandas as pd
import pytest
from pypdf import PdfReader

from doa_torch.cli.main import main
from doa_torch.report.page import write_page
from doa_torch.report.section import Section
from tests.cohort.signals import SFREQ, coloured
from tests.support import edf_bytes

pytestmark = pytest.mark.slow

KINDS = ["run", "cohort", "predict", "evaluate", "compare", "wide"]
BY = "postoperative_delirium_cam_icu"
DOUBT = "is read as a clock time"


def write_study(top):
    lines = [f"path,subject,start,induction,labels,{BY}"]
    for number in range(4):
        signal = coloured(peak_hz=10, duration_s=540, seed=number)
        (top / f"p{number}.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", SFREQ, signal, 500)]))
        lines.append(f"p{number}.edf,p{number},08:05:00,08:07,bis.csv,{'yes' if number % 2 else 'no'}")
    pd.DataFrame({"time": range(5, 540, 5), "bis": range(127, 20, -1)}).clip(
        upper={"time": 999, "bis": 95}
    ).to_csv(top / "bis.csv", index=False)
    (top / "study.csv").write_text("\n".join(lines))
    return str(top / "study.csv")


@pytest.fixture(scope="module")
def pages(tmp_path_factory, pe_run):
    top = tmp_path_factory.mktemp("pages")
    study = write_study(top)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(top)
        patch.setattr("sys.argv", [])
        assert main(["cohort", study, "--out", "cohort", "--by", BY]) == 0
        assert main(["predict", study, "--out", "predict", "--report", "predict"]) == 0
        assert main(["evaluate", "data=manifest", f"data.path={study}", "hydra.run.dir=evaluate"]) == 0
        shutil.copytree("evaluate", "again")
        assert main(["compare", "evaluate", "again", str(pe_run), "--out", "compare.html"]) == 0
    wide = pd.DataFrame(
        {f"column_{n}": [f"{n}.{row}5 [{n}.1, {n}.9]" for row in range(70)] for n in range(30)}
    )
    write_page(
        top / "wide.html",
        "Wide",
        [],
        [Section("A", tables={"a": wide})],
        [],
        simulated=False,
        save_parts=False,
    )
    paths = [pe_run / "report.html", "cohort/report.html", "predict/p0.html", "evaluate/report.html"]
    return dict(zip(KINDS, (top / path for path in [*paths, "compare.html", "wide.html"])))


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page(offline=True)


def squeezed(text):
    return (
        re.sub(r"\s", "", text).replace("ﬁ", "fi").replace("ﬂ", "fl").replace("ﬀ", "ff").replace("ﬃ", "ffi")
    )


def widest_overflow(tab, width):
    tab.set_viewport_size({"width": width, "height": 900})
    return tab.evaluate(
        "Math.max(...[...document.querySelectorAll('html, .table')].map(e => e.scrollWidth - e.clientWidth))"
    )


@pytest.mark.parametrize("kind", KINDS)
def test_every_cell_is_on_paper(pages, tab, kind):
    tab.goto(pages[kind].as_uri())
    cells = tab.locator("td, th").all_text_contents()
    printed = squeezed(
        "".join(page.extract_text() for page in PdfReader(io.BytesIO(tab.pdf(format="A4"))).pages)
    )
    assert len(cells) > 5
    assert [cell for cell in cells if squeezed(cell) not in printed] == []
    # Chromium would shrink a page that is too wide, until it could not be read.
    tab.emulate_media(media="print")
    overflow = widest_overflow(tab, 688)
    tab.emulate_media(media="null")
    assert overflow <= 0


@pytest.mark.parametrize("kind", KINDS)
def test_all_is_in_view_on_a_desktop(pages, tab, kind):
    tab.goto(pages[kind].as_uri())
    assert widest_overflow(tab, 1920) <= 0


@pytest.mark.parametrize("kind", KINDS)
def test_on_a_phone_only_tables_scroll_and_each_says_so(pages, tab, kind):
    tab.goto(pages[kind].as_uri())
    tab.set_viewport_size({"width": 390, "height": 800})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 390
    assert tab.evaluate(
        """[...document.querySelectorAll('.table')].filter(box => box.scrollWidth > box.clientWidth)
        .every(box => box.previousElementSibling.innerText.includes('sideways'))"""
    )


@pytest.mark.parametrize("kind", ["cohort", "predict", "evaluate", "compare"])
def test_a_notice_reaches_the_page(pages, kind):
    assert DOUBT in pages[kind].read_text()


@pytest.mark.parametrize(
    ("kind", "record"),
    [("cohort", "settings.json"), ("predict", "p0.csv.json"), ("evaluate", "provenance.json")],
)
def test_a_notice_reaches_the_saved_record(pages, kind, record):
    notices = json.loads(pages[kind].with_name(record).read_text())["notices"]
    assert any(DOUBT in notice for notice in notices)


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("predict", "<td>induction</td><td>08:07:00</td>"),
        ("evaluate", "awake throughout</td><td>0.6</td>"),
        ("cohort", "<th>yes (n = 2)</th>"),
        ("cohort", "3 Slepian tapers"),
        ("cohort", "over 5 times both"),
        ("cohort", "spectral edge (Hz)"),
        ("run", "one linear support vector machine"),
        ("run", "left frontal"),
        ("run", "Nicolaou N"),
        ("run", "<dt>Brier score</dt>"),
        ("run", "<dt>Induction</dt>"),
    ],
)
def test_a_page_says(pages, kind, words):
    assert words in pages[kind].read_text()


def test_an_alarm_that_was_never_armed_is_not_called_silent(cli, tmp_path):
    (tmp_path / "short.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", SFREQ, coloured(duration_s=20), 500)]))
    outcome = cli("predict short.edf --out short.csv")
    assert "never armed" in outcome.out
    assert "No waking alarm" not in outcome.out
