"""doa-torch monitor: a model on a replay or a live stream."""

import signal
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from doa_torch.cli.arguments import covariates_from, model_from, recording_from
from doa_torch.cli.display import display
from doa_torch.errors import InputError, import_extra, readable, require_integer
from doa_torch.io.channels import find_channel
from doa_torch.io.labels import trusted_bis
from doa_torch.io.output_gate import LOG, require_output
from doa_torch.io.recording import Track
from doa_torch.models.model_file import model_path
from doa_torch.models.readings import Reading
from doa_torch.monitor.log import log_to
from doa_torch.monitor.lsl import LslStream
from doa_torch.monitor.monitor import Monitor, monitor_of
from doa_torch.monitor.replay import replay
from doa_torch.web.board import Board

_HOST = "127.0.0.1"
_PORT = 8750
_LINGER_S = 10  # for a viewer to come, or to reload, once a replay has ended


def _check(args: Namespace) -> None:
    require_output("--out", args.out, [args.replay, model_path(args.model)], LOG)
    if args.lsl and args.out and args.out.exists() and args.out.stat().st_size:
        raise InputError(f"--out {args.out} exists, and a live log cannot be made again. Name a new file.")
    if args.web:
        import_extra("aiohttp", "web", "--web")
        require_integer("--port", args.port or 0, 0, 65535)
    elif args.host or args.port is not None:
        raise InputError("--host and --port are for the page. Add --web.")


class _Incoming(NamedTuple):
    name: str
    chunks: Iterable[Any]
    sfreq: float
    ch_names: list[str]
    bis: Track | None = None


def _connect(args: Namespace) -> tuple[Monitor, _Incoming]:
    model = model_from(args)
    options = {"alarm_threshold": args.alarm_threshold, "alarm_hold_s": args.alarm_hold_s}
    options["covariates"] = covariates_from(args)
    if args.replay:
        recording = recording_from(args, args.replay)
        chunks = replay(recording, args.speed)
        bis = trusted_bis(recording.tracks)
        incoming = _Incoming(readable(args.replay.name), chunks, recording.sfreq, recording.ch_names, bis)
        return monitor_of(model, recording, **options), incoming
    stream = LslStream(args.lsl, args.wait_s, args.sfreq, args.unit, args.channels, args.gain)
    bads = [stream.ch_names[find_channel(name, stream.ch_names)] for name in args.bads]
    monitor = Monitor(stream.sfreq, stream.ch_names, model, bads=bads, **options)
    return monitor, _Incoming(args.lsl, stream, stream.sfreq, stream.ch_names)


def _steps(monitor: Monitor, incoming: _Incoming) -> Iterator[tuple[np.ndarray, list[Reading]]]:
    """The samples of the first channel in use, with the readings that they complete."""
    channel = incoming.ch_names.index(monitor.channels[0])
    for chunk in incoming.chunks:
        yield np.asarray(chunk[channel]), monitor.push(chunk)
    yield np.zeros(0), monitor.finish()


def _notes(args: Namespace, monitor: Monitor) -> list[str]:
    notes = {
        "This is a replay.": args.replay,
        "The model was trained on simulated EEG, so it says nothing about a real patient.": monitor.model.simulated,
        "Nothing is logged: start the monitor with --out to keep readings and events.": not args.out,
    }
    return [note for note, applies in notes.items() if applies]


def run(args: Namespace) -> int:
    _check(args)
    monitor, incoming = _connect(args)
    output = monitor.model.output
    title = f"{incoming.name}: {', '.join(monitor.channels)}"
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    board = Board(title, output, incoming.sfreq, incoming.bis, _notes(args, monitor)) if args.web else None
    with suppress(KeyboardInterrupt), ExitStack() as page:
        if board:
            from doa_torch.web.server import serving  # needs the extra

            address = page.enter_context(
                serving(board, args.host or _HOST, _PORT if args.port is None else args.port)
            )
            print(f"The page is at {address}", flush=True)
        with log_to(args.out, output, args.web) as log, display(title, output) as show:
            try:
                for samples, readings in _steps(monitor, incoming):
                    for reading in readings:
                        log(reading, board.take_events() if board else ())
                        show(reading)
                    if board:
                        board.post(samples, readings)
            finally:
                log(None, board.take_events(last=True) if board else ())
        if board:
            print("The replay has ended. The page is served for as long as it is open.", flush=True)
            board.viewed_at = time.monotonic()
            while time.monotonic() - board.viewed_at < _LINGER_S:
                time.sleep(0.1)
    return 0
