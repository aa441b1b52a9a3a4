"""EEG from Lab Streaming Layer."""

import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from doa_torch.errors import InputError, import_extra, notify, require_positive, some_of
from doa_torch.io import limits
from doa_torch.io.channels import find_channel, stated_reason
from doa_torch.io.formats.source import described_channel
from doa_torch.io.naming import naming
from doa_torch.io.units import MICROVOLTS_PER, parse_unit, require_unit
from doa_torch.monitor.timeline import Timeline

_POLL_S = 0.05
_CONNECT_S = 1.0


def _described(info: Any) -> list[dict[str, str]]:
    """Each channel's label, unit, type and scale, which a stream need not give."""
    found = []
    node = info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        found.append({key: node.child_value(key) for key in ("label", "unit", "type", "scaling_factor")})
        node = node.next_sibling("channel")
    return found


class LslStream:
    """Iterate for chunks (n_chans, n_times) in microvolts, without end. While the sender is gone they are NaN."""

    def __init__(
        self,
        name: str,
        wait_s: float,
        sfreq: float | None,
        unit: str | None,
        channels: Sequence[str] | None,
        gain: float | None,
    ) -> None:
        require_positive("--wait-s", wait_s)
        if gain is not None:
            require_positive("--gain", gain)
        if unit is not None:
            require_unit("--unit", unit)
        self.pylsl = import_extra("pylsl", "lsl", "--lsl")
        self.name = name
        self.resolver = self.pylsl.ContinuousResolver(forget_after=2.0)
        deadline = time.monotonic() + wait_s
        while not (connection := self._connect()):
            if time.monotonic() > deadline:
                others = ", ".join(sorted({info.name() for info in self.resolver.results()})) or "none"
                raise InputError(
                    f"No LSL stream named {name!r} appeared in {wait_s:g} s (seen: {others}). "
                    "Start it, or raise --wait-s."
                )
            time.sleep(_POLL_S)
        self.inlet, info = connection
        self.layout = info.nominal_srate(), _described(info)
        with naming(f"The stream {name!r}"):
            self._understand(info, sfreq, unit, channels, gain)

    def _understand(
        self,
        info: Any,
        sfreq: float | None,
        unit: str | None,
        channels: Sequence[str] | None,
        gain: float | None,
    ) -> None:
        rate, described = self.layout
        if info.channel_format() == self.pylsl.cf_string:
            raise InputError("it carries text, not EEG. Name the EEG stream.")
        if not (sfreq or rate):
            raise InputError("it states no regular rate. Pass --sfreq.")
        self.sfreq: float = sfreq or rate
        limits.require_channels(len(described))
        stated, factors = zip(*(described_channel(n, fields, rate, 0) for n, fields in enumerate(described)))
        labels = [channel.label for channel in stated]
        eeg = [n for n, channel in enumerate(stated) if not stated_reason(channel)]
        if channels:
            self.picks = [find_channel(wanted, labels) for wanted in channels]
        else:
            self.picks = eeg
        if not self.picks:
            raise InputError(
                f"none of its channels ({some_of(labels)}) looks like EEG. Name one with --channels."
            )
        self.ch_names = [labels[pick] for pick in self.picks]
        units = [parse_unit(unit or described[pick]["unit"]) for pick in self.picks]
        if None in units and not gain:
            notify(
                "it states no known unit, and is read as microvolts. If not, pass --unit, or for raw counts --gain."
            )
        scales = [
            gain or factors[pick] * MICROVOLTS_PER[known or "uV"] for pick, known in zip(self.picks, units)
        ]
        self.scales = np.array(scales)[:, None]

    def _connect(self) -> tuple[Any, Any] | None:
        found = {info.uid(): info for info in self.resolver.results() if info.name() == self.name}
        live = []
        for info in found.values():
            inlet = self.pylsl.StreamInlet(info, recover=False)
            try:
                described = inlet.info(_CONNECT_S)
                inlet.open_stream(_CONNECT_S)
            except RuntimeError:  # pylsl's lost and timeout errors: the sender has gone since it was seen
                continue
            live.append((inlet, described))
        if len(live) > 1:  # they could be two patients
            raise InputError(f"{len(live)} LSL streams are named {self.name!r}. Give each a name of its own.")
        return live[0] if live else None

    def __iter__(self) -> Iterator[np.ndarray]:
        timeline = Timeline(self.sfreq, len(self.picks), time.monotonic())
        with ThreadPoolExecutor(1) as pool:  # connecting can block, and the display must go on
            attempt = None
            while True:
                time.sleep(_POLL_S)
                samples, stamps = self._pull()
                if stamps:
                    yield timeline.place(
                        np.array(samples).T[self.picks] * self.scales, np.array(stamps), time.monotonic()
                    )
                    continue
                yield timeline.silence(time.monotonic())
                if self.inlet is None:
                    attempt = attempt or pool.submit(self._connect)
                if attempt and attempt.done():
                    connection = attempt.result()
                    attempt = None
                    if connection:
                        self._resume(*connection)
                        timeline.restart()

    def _resume(self, inlet: Any, info: Any) -> None:
        self.inlet = inlet
        if (info.nominal_srate(), _described(info)) != self.layout:
            raise InputError(
                f"The stream {self.name!r} came back with another rate or other channels. Start the monitor again."
            )

    def _pull(self) -> tuple[list[list[float]], list[float]]:
        if not self.inlet:
            return [], []
        try:
            return self.inlet.pull_chunk(0.0, round(30 * self.sfreq))
        except self.pylsl.util.LostError:
            self.inlet = None
            return [], []
