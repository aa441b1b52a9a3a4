"""What the viewers are shown. The monitor's thread writes it, the server's reads it, and neither waits for a viewer."""

import math
import secrets
import threading
import time
from collections import deque
from itertools import islice
from typing import Any

import numpy as np

from doa_torch.io.recording import Track
from doa_torch.models.readings import MEANINGS, Reading
from doa_torch.monitor import traces
from doa_torch.targets.outputs import Output

_MAX_ROWS = 7200  # two hours of the index
_BIS_HOLDS_S = 15


def _number(value: float, digits: int) -> float | None:
    return round(float(value), digits) if math.isfinite(value) else None


def _shades(decibels: np.ndarray) -> list[str]:
    """Each spectrum as a character for each hertz: from "0" for the scale's foot to "o" for its top, or a space."""
    levels = np.interp(decibels, traces.DECIBELS, (ord("0"), ord("o")))
    return [row.tobytes().decode() for row in np.nan_to_num(levels, nan=ord(" ")).round().astype(np.uint8)]


class Board:
    def __init__(self, title: str, output: Output, sfreq: float, bis: Track | None, notes: list[str]) -> None:
        output = output.lead
        self.output = output
        self.sfreq = sfreq
        self.bis = bis
        self.about = {
            "run": secrets.token_hex(8),  # tells a viewer that another monitor now has this address
            "title": title,
            "notes": notes,
            "name": output.title,
            "band": output.lead.target_range,
            "has_bis": bis is not None,
            "gives_uncertain": output.gives_uncertain,
            "meanings": MEANINGS,
            "scales": {
                "trace_s": traces.TRACE_S,
                "trace_uv": traces.TRACE_UV,
                "top_hz": traces.TOP_HZ,
                "decibels": traces.DECIBELS,
            },
        }
        self.lock = threading.Lock()
        self.rows = deque[dict[str, Any]](maxlen=_MAX_ROWS)
        self.n_rows = 0
        self.events: list[dict[str, Any]] = []
        self.event_keys: set[str] = set()
        self.n_edits = 0  # of the events
        self.unlogged: list[tuple[float, str]] = []
        self.tail = np.full(round(traces.TRACE_S * sfreq), np.nan, np.float32)
        self.n_samples = 0
        self.signal_at: float | None = None
        self.viewed_at = time.monotonic()
        self.has_ended = False

    def _bis_at(self, time_s: float) -> float | None:
        if self.bis is None:
            return None
        latest = np.searchsorted(self.bis.time_s, time_s, "right") - 1
        if latest >= 0 and time_s - self.bis.time_s[latest] <= _BIS_HOLDS_S:
            return _number(self.bis.values[latest], 0)
        return None

    def _text_and_level(self, reading: Reading) -> tuple[str | None, float | None]:
        """The reading's value as it is written, and as it is drawn."""
        if self.output.extra_columns:
            value = reading.predictions[self.output.name]
        else:
            value = getattr(reading, self.output.drawn)
        if isinstance(value, str):
            return value, float(self.output.classes.index(value))  # type: ignore[attr-defined]
        if value is None or math.isnan(value):
            return None, None
        if self.output.lead.has_fixed_scale:
            return f"{value:.0f}", _number(value, 6)
        return f"{value:.3g}", _number(value, 6)

    def _row(self, reading: Reading, shades: str) -> dict[str, Any]:
        text, level = self._text_and_level(reading)
        return {
            "time_s": reading.time_s,
            "text": text,
            "level": level,
            "bis": self._bis_at(reading.time_s),
            **{name: _number(getattr(reading, name), 3) for name in ("p_conscious", "sr", "sef95", "emg")},
            **{name: getattr(reading, name) for name in ("quality", "alarm", "technical_alarm", "armed")},
            "uncertain": reading.uncertain == 1,
            "spectrum": shades,
        }

    def post(self, samples: np.ndarray, readings: list[Reading]) -> None:
        """The next samples of the channel that is shown, and the readings that they completed."""
        recent = np.concatenate([self.tail, samples], dtype=np.float32)
        n_samples = self.n_samples + len(samples)
        size = round(traces.SPECTRUM_S * self.sfreq)
        n_before_recent = n_samples - len(recent)
        ends = np.array([round(reading.time_s * self.sfreq) for reading in readings], int) - n_before_recent
        windows = recent[ends.clip(size, len(recent))[:, None] + np.arange(-size, 0)]
        rows = list(map(self._row, readings, _shades(traces.density_db(windows, self.sfreq))))
        with self.lock:
            self.rows.extend(rows)
            self.tail = recent[-len(self.tail) :].copy()
            self.n_samples = n_samples
            self.n_rows += len(rows)
            if np.isfinite(samples).any():
                self.signal_at = time.monotonic()

    def mark(self, text: str, key: str = "") -> bool:
        """Mark an event now, once for each `key`. Returns False if there is no more EEG to mark."""
        with self.lock:
            if key in self.event_keys:
                return True
            if self.has_ended:
                return False
            if key:
                self.event_keys.add(key)
            time_s = self.n_samples / self.sfreq
            self.events.append({"time_s": time_s, "text": text, "is_struck": False, "key": key})
            self.unlogged.append((time_s, text))
            self.n_edits += 1
            return True

    def strike(self, number: int, is_struck: bool = True) -> bool:
        """Take an event back, or restore it. The log keeps it, and gains a note. False if the log has been closed."""
        with self.lock:
            event = self.events[number]
            if event["is_struck"] != is_struck and not self.has_ended:
                self.events[number] = event | {"is_struck": is_struck}
                note = "struck out" if is_struck else "restored"
                self.unlogged.append((event["time_s"], f"{note}: {event['text']}"))
                self.n_edits += 1
            return self.events[number]["is_struck"] == is_struck

    def take_events(self, last: bool = False) -> list[tuple[float, str]]:
        """The events that the log does not have yet. After the `last` call, none is accepted."""
        with self.lock:
            events = self.unlogged
            self.unlogged = []
            self.has_ended |= last
        return events

    def state(self, run: str, since: int, n_edits: int = -1) -> dict[str, Any]:
        """For a viewer that has the first `since` rows of `run`, and its events as they were after `n_edits`."""
        now = self.viewed_at = time.monotonic()
        is_new = run != self.about["run"]
        with self.lock:
            n_unseen = self.n_rows if is_new else max(0, self.n_rows - since)
            tail = self.tail
            state = {
                "rows": list(islice(reversed(self.rows), n_unseen))[::-1],
                "n_rows": self.n_rows,
                "time_s": self.n_samples / self.sfreq,
                "age_s": None if self.signal_at is None else now - self.signal_at,
                "has_ended": self.has_ended,
                "events": list(self.events) if is_new or n_edits != self.n_edits else None,
                "n_edits": self.n_edits,
            }
        return state | {
            "trace": [_number(value, 1) for value in traces.trace_of(tail).tolist()],
            "about": self.about | {"limits": self.output.limits} if is_new else None,
        }
