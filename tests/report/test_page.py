import dataclasses
import shutil

import pytest
from playwright.sync_api import sync_playwright

from doa_torch import train
from doa_torch.datasets import simulator
from tests.support import TINY

pytestmark = pytest.mark.slow

HOSTILE = "<script>alert(1)</script> $x^$ 患者"


@pytest.fixture(scope="module")
def crowd(tmp_path_factory):
    """500 patients, one with a name that could run."""
    folder = tmp_path_factory.mktemp("crowd")
    original = simulator.Case
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            simulator,
            "Case",
            lambda name, *rest: dataclasses.replace(
                original(name, *rest), **({"subject": HOSTILE, "name": HOSTILE} if name == "sim01" else {})
            ),
        )
        train(
            folder,
            *TINY,
            "data.n_subjects=500",
            "data.duration_s=120",
            "labels.min_windows=3",
            "protocol.cross_subject.n_folds=2",
            "data.sfreq=64",
        )
    return folder / "report.html"


def test_a_page_of_500_patients_is_small_and_keeps_names_as_text(crowd):
    assert crowd.stat().st_size < 10e6
    assert "<script" not in crowd.read_text()
    assert "&lt;script&gt;" in crowd.read_text()


@pytest.mark.skipif(not shutil.which("chromium"), reason="no chromium on the PATH")
def test_pages_load_offline_and_fit_a_phone(pe_run, crowd):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page = browser.new_page(viewport={"width": 375, "height": 700})
        problems = []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda found: problems.append(found))
        page.on(
            "request",
            lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url),
        )
        for path in (pe_run / "report.html", crowd):
            page.goto(path.as_uri())
            assert page.evaluate(
                "document.images.length >= 3 && [...document.images].every(image => image.naturalWidth)"
            )
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
            assert all(
                words in page.inner_text("body")
                for words in ("Simulated EEG", "majority class", "doa-torch train")
            )
        assert not problems
