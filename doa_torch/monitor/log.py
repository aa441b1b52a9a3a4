"""The live monitor's log: the rows of `predict`, as they come."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from doa_torch.models.readings import Reading, cells_of, columns_of, csv_line
from doa_torch.storage import cannot_write
from doa_torch.targets.outputs import Output

_NEAR_S = 2

Events = Sequence[tuple[float, str]]
Log = Callable[[Reading | None, Events], None]


def _events_cell(events: Events, reading: Reading) -> str:
    """An event that is not near the reading states its own time."""
    texts = []
    for time_s, text in events:
        if abs(reading.time_s - time_s) > _NEAR_S:
            text += f" (at {time_s:.0f} s)"
        texts.append(text)
    return "; ".join(texts)


@contextmanager
def log_to(path: Path | None, output: Output, with_events: bool) -> Iterator[Log]:
    """Each row goes to the system in one write, so the file is whole whenever the monitor stops.

    Events go into a last column of the reading that follows them. With no reading, each gets a row of its own.
    """
    if path is None:
        yield lambda reading, events: None
        return
    columns = list(columns_of(output))
    if with_events:
        columns.append("event_" if "event" in output.extra_columns else "event")

    def log(reading: Reading | None, events: Events) -> None:
        if reading is None:
            empty = [""] * (len(columns) - 2)
            rows = [[round(time_s, 3), *empty, text] for time_s, text in events]
        elif with_events:
            rows = [[*cells_of(reading, output), _events_cell(events, reading)]]
        else:
            rows = [list(cells_of(reading, output))]
        file.write("".join(map(csv_line, rows)).encode())

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb", buffering=0) as file:  # it has passed the gate for outputs
            file.write(csv_line(columns).encode())
            yield log
    except BrokenPipeError:
        raise
    except OSError as error:
        raise cannot_write(path, error) from error
