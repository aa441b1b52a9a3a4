"""The live monitor's screen: a panel on a terminal, and plain lines anywhere else."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from doa_torch.cli.messages import printable
from doa_torch.models.readings import MEANINGS, Reading
from doa_torch.targets.outputs import Output

_TREND_ROWS = 600
_TREND_HEIGHT = 5
_BLOCKS = " ▁▂▃▄▅▆▇█"


def _prediction(value: object) -> str:
    if value is None:
        return "nan"
    if isinstance(value, float):
        return f"{value:.3g}"
    return str(value)


def _values(reading: Reading, output: Output) -> str:
    given = {"index": f"{reading.index:.0f}", "p_conscious": f"{reading.p_conscious:.2f}"}
    for name in output.extra_columns:
        given[name] = _prediction(reading.predictions[name])
    if reading.uncertain == 1:
        given["index"] += " (UNCERTAIN)"
    known = [f"{name} {value}" for name, value in given.items() if value != "nan"]
    return printable("  ".join(known)) or "no reading"


def _measures(reading: Reading) -> str:
    given = [("sr", 100 * reading.sr, "%"), ("sef95", reading.sef95, " Hz"), ("emg", reading.emg, " dB")]
    return "".join(f"  {name} {value:z.0f}{unit}" for name, value, unit in given if not math.isnan(value))


def _line(reading: Reading, output: Output) -> str:
    line = f"{_clock(reading.time_s)}  {_values(reading, output)}  {_quality(reading)}{_measures(reading)}"
    if reading.alarm:
        line += "  ALARM"
    if reading.technical_alarm:
        line += "  TECHNICAL ALARM"
    return line


def _alarms(reading: Reading) -> list[Text]:
    alarms = []
    if reading.alarm:
        alarms.append(Text(" ALARM: returning toward consciousness ", "bold reverse red"))
    if reading.technical_alarm:
        cause = "strong muscle activity" if reading.quality == "ok" else "no trustworthy reading"
        alarms.append(Text(f" TECHNICAL ALARM: {cause} ", "bold reverse yellow"))
    return alarms or [Text("no alarm", "dim")]


def _clock(time_s: float) -> str:
    return f"{int(time_s // 3600)}:{int(time_s // 60 % 60):02}:{int(time_s % 60):02}"


def _quality(reading: Reading) -> str:
    if reading.quality == "missing":
        return "SIGNAL LOST"
    return f"quality {reading.quality}"


def _level(reading: Reading) -> float:
    """The height of a bar, from 0 to 100: the first of these that the model gives."""
    for value, scale in ((reading.index, 1), (reading.p_conscious, 100), (reading.depth, 20)):
        # A user's own column called depth may hold words, which have no height.
        if isinstance(value, int | float) and not math.isnan(value):
            return scale * value
    return 0


def _trend(history: list[Reading], width: int) -> Text:
    step = math.ceil(_TREND_ROWS / width)
    newest_first = history[::-step]  # so that the last bar is always the present
    levels = [_level(reading) for reading in reversed(newest_first)]
    lines = []
    for row in reversed(range(_TREND_HEIGHT)):
        bars = (_BLOCKS[min(8, max(0, round(8 * (level * _TREND_HEIGHT / 100 - row))))] for level in levels)
        lines.append(f"{100 * (row + 1) // _TREND_HEIGHT:>3} {''.join(bars)}")
    return Text(
        "\n".join([*lines, f"    the last {_clock(history[-1].time_s - history[0].time_s)}"]),
        "cyan",
        no_wrap=True,
    )


def _panel(title: str, output: Output, history: list[Reading], width: int) -> Panel:
    parts = [Text("Waiting for EEG")]
    if history:
        now = history[-1]
        state = _quality(now)
        if now.quality in MEANINGS:
            state += f": {MEANINGS[now.quality]}"
        parts = [
            Text(f"{_clock(now.time_s)}  {_values(now, output)}{_measures(now)}", "bold"),
            Text(state, "green" if now.quality == "ok" else "bold reverse yellow"),
            *_alarms(now),
            _trend(history, max(10, width - 9)),
        ]
    return Panel(
        Group(*parts), title=Text(printable(title)), subtitle="research software, not a medical device"
    )


@contextmanager
def display(title: str, output: Output) -> Iterator[Callable[[Reading], None]]:
    """Yield the function that shows the next reading."""
    console = Console()
    if not console.is_terminal:
        print(printable(f"{title}. Research software, not a medical device."), flush=True)
        yield lambda reading: print(_line(reading, output), flush=True)
        return
    history = deque[Reading](maxlen=_TREND_ROWS)

    def show(reading: Reading) -> None:
        if history and (
            reading.alarm > history[-1].alarm or reading.technical_alarm > history[-1].technical_alarm
        ):
            console.bell()
        history.append(reading)

    with Live(
        console=console,
        refresh_per_second=5,
        get_renderable=lambda: _panel(title, output, list(history), console.width),
    ):
        yield show
