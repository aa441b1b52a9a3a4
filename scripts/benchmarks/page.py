"""The monitor's page in a real browser: how soon a reading shows, and memory over a day's replay."""

import shutil
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from live import write_edf
from measuring import SFREQ, Cases, samples
from playwright.sync_api import Page, sync_playwright

from doa_torch import Monitor
from doa_torch.web.board import Board
from doa_torch.web.server import serving

N_READINGS = 60


@contextmanager
def browser_page() -> Iterator[Page]:
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[only_loopback]
        ).new_page(bypass_csp=True)  # for the script that watches it


def delays(cases: Cases, page: Page) -> list[float]:
    """From a second's last sample to the frame that shows its reading, with two hours of history on the page."""
    monitor = Monitor(SFREQ)
    eeg = samples(cases, (7200 + N_READINGS) * SFREQ)
    found = []
    board = Board("", monitor.model.output, SFREQ, None, [])
    history, live = np.split(eeg, [7200 * SFREQ])
    board.post(history, monitor.push(history))
    with serving(board, "127.0.0.1", 0) as address:
        page.goto(address)
        page.wait_for_timeout(1000)
        for number, second in enumerate(live.reshape(-1, SFREQ)):
            time.sleep(number % 10 / 50)  # at any moment of the page's own rhythm
            started = time.perf_counter()
            readings = monitor.push(second)
            readings[-1] = readings[-1]._replace(index=float(number))  # so that each differs from the last
            board.post(second, readings)
            page.wait_for_function(
                "shown => document.getElementById('index').textContent == shown", arg=str(number)
            )
            found.append(time.perf_counter() - started)
    return found


def peak_mb(path: Path, page: Page) -> float:
    """Of the monitor's process, while a viewer watches the whole replay. Linux only."""
    words = [
        "monitor",
        "--replay",
        path,
        "--speed",
        "0",
        "--web",
        "--port",
        "0",
        "--out",
        path.with_suffix(".csv"),
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "doa_torch", *words], stdout=subprocess.PIPE, text=True
    ) as monitor:
        page.goto(monitor.stdout.readline().split()[-1])
        next(line for line in monitor.stdout if "replay has ended" in line)
        status = Path(f"/proc/{monitor.pid}/status").read_text()
        monitor.terminate()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def run(cases: Cases, args: Namespace) -> None:
    with browser_page() as page, tempfile.TemporaryDirectory() as folder:
        found = delays(cases, page)
        print(f"A reading shows after {np.median(found):.2f} s, and {max(found):.2f} s at worst", flush=True)
        for hours in (3, 24):
            write_edf(path := Path(folder) / "replay.edf", samples(cases, hours * 3600 * SFREQ))
            print(f"Replay of {hours} h: peak {peak_mb(path, page):.0f} MB", flush=True)
