"""The live monitor's panel on a terminal."""

import numpy as np
import pytest

from doa_torch import Reading
from doa_torch.cli.display import display
from doa_torch.targets.outputs import Classes, Ordinal, Value


@pytest.fixture
def panel_after(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")  # rich then takes any output for a terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")

    def shown(output, *readings):
        with display("a title", output) as show:
            for reading in readings:
                show(reading)
        return capsys.readouterr().out

    return shown


def of_index(index, alarm=0):
    reading = Reading(1.0, index, 0.9, "ok", alarm)
    reading.predictions = {"index": index}
    return reading


def of_depth(depth):
    reading = Reading(1.0, np.nan, np.nan, "ok", 0, depth)
    reading.predictions = {"depth": depth}
    return reading


def test_the_trend_is_as_high_as_the_index(panel_after):
    panel = panel_after(Value("index"), of_index(40.0))
    assert " 40 █" in panel
    assert " 60 █" not in panel


def test_the_trend_of_a_depth_class_has_five_steps(panel_after):
    panel = panel_after(Ordinal("depth", (1, 2, 3, 4, 5)), of_depth(3.0))
    assert " 60 █" in panel
    assert " 80 █" not in panel


@pytest.mark.parametrize("alarm", [0, 1])
def test_the_waking_alarm_shows_only_while_it_is_raised(panel_after, alarm):
    panel = panel_after(Value("index"), of_index(85.0, alarm))
    assert ("ALARM: returning toward consciousness" in panel) == bool(alarm)


@pytest.mark.parametrize(("word", "shown"), [("deep", "depth deep"), (None, "no reading")])
def test_a_users_column_called_depth_may_hold_words(panel_after, word, shown):
    assert shown in panel_after(Classes("depth", ("deep", "light")), of_depth(word))
