import json

import pytest

from tests.release.surface import SNAPSHOT, breaks, exported, surface


def test_nothing_public_has_gone_or_changed():
    assert breaks(json.loads(SNAPSHOT.read_text()), surface()) == []


def test_the_snapshot_is_complete():
    assert json.loads(SNAPSHOT.read_text()) == surface(), "run: python -m tests.release.surface"


@pytest.mark.parametrize(
    "new",
    [
        {},
        {"f": ["0 x"]},
        {"f": ["0 x", "1 order=4"]},
        {"f": ["0 x", "2 order=3"]},
        {"f": ["0 x", "1 order=3", "* y"]},
    ],
)
def test_a_break_is_noticed(new):
    assert breaks({"f": ["0 x", "1 order=3"]}, new)


def test_everything_public_has_a_docstring():
    assert [name for name, item in exported() if not vars(item).get("__doc__", item.__doc__)] == []
