import re
import runpy
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
TUTORIALS = [name for name in PAGES if name.startswith("tutorial")]
CODE = {name: re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL) for name, path in PAGES.items()}


@pytest.mark.parametrize("name", [name for name, blocks in CODE.items() if blocks and name not in TUTORIALS])
def test_a_page_runs_from_top_to_bottom(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(CODE[name]).replace("max_epochs=20", "max_epochs=1"), {})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "result"),
    [("cohort", "results/summary.csv"), ("network", "compare.html"), ("cluster", "traces")],
)
def test_a_tutorial_leads_to_its_result(name, result, cli):
    """A block that is marked as bash needs a cluster, a download or a new shell."""
    text = PAGES[f"tutorial-{name}.md"].read_text()
    script = {"__name__": "__main__"}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block.replace("(0, 1, 2)", "(0,)").replace(": 150}", ": 10}"), script)
        elif language == "yaml":
            path = Path(re.search(r"Save this as `(.*?)`", text)[1])
            path.parent.mkdir(parents=True)
            path.write_text(block)
        for program, *words in map(str.split, block.splitlines()) if language == "sh" else ():
            if program == "python":
                sys.argv = words
                runpy.run_path(str(ROOT / words[0]), run_name="__main__")
            else:
                done = cli("", *words)
                assert done.code == 0, done.err
    assert Path(result).exists()


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / (file or name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
