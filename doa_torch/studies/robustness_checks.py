"""The checks of the robustness study. Each gives one recording's counts."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_torch.index import faults
from doa_torch.io.labels import markers_from_bis
from doa_torch.io.recording import Track
from doa_torch.models.model import Model

LEAD_S = 300  # of maintenance before a splice
AWAKE_S = 60  # of awake EEG after it
HUM_UV = 20.0
_SETTLING_S = 20  # before a first reading is due, and before a loose electrode must have none
_N_STARTS = 8
_ASLEEP = 60
_DEEP_BIS = 55
_AWAKE_BIS = 85
_AWAKE = 70


class Count(NamedTuple):
    """`value` of `total`. Recordings pool as a share of their sums, or by their mean, median or min."""

    check: str
    value: float
    total: float = 1
    pooled_by: str = "share"
    lower_is_worse: bool = False


@dataclass
class Person:
    """`channels` are the frontal ones. Without BIS, the person is awake throughout."""

    model: Model
    channels: np.ndarray
    sfreq: float
    bis: Track | None

    def rows(self, eeg: np.ndarray, fault: faults.Fault | None = None) -> pd.DataFrame:
        return self.model.predict(fault(eeg, self.sfreq).copy() if fault else eeg, self.sfreq)

    def _before(self, end_s: float, length_s: float) -> np.ndarray:
        end = round(end_s * self.sfreq)
        return self.channels[0, end - round(length_s * self.sfreq) : end]

    @cached_property
    def awake(self) -> np.ndarray | None:
        """The last stretch before induction that is surely awake."""
        induction = markers_from_bis(self.bis, 30).get("induction", 0) if self.bis else 0
        return next(
            (self._before(end, AWAKE_S) for end in (induction - 30, induction) if end >= AWAKE_S), None
        )

    @cached_property
    def asleep(self) -> np.ndarray | None:
        """A stretch from the middle of maintenance."""
        if not (bis := self.bis):
            return None
        below = pd.Series(bis.values < _ASLEEP, pd.to_timedelta(bis.time_s, "s"))
        deep = below.rolling(f"{LEAD_S + 60}s").min().to_numpy() > 0
        ends = bis.time_s[
            deep & (bis.time_s > LEAD_S + 60) & (bis.time_s < self.channels.shape[1] / self.sfreq)
        ]
        return self._before(ends[len(ends) // 2] - 30, LEAD_S) if len(ends) else None


def _looks_awake(rows: pd.DataFrame) -> pd.Series:
    return (rows.quality == "ok") & (rows["index"] > _AWAKE)


def count_uncertain(name: str, rows: pd.DataFrame, is_wrong: pd.Series) -> Iterator[Count]:
    n_readings = rows.uncertain.count()
    yield Count(f"{name}: uncertain", rows.uncertain.sum(), n_readings)
    yield Count(
        f"{name}: on the wrong side of 60 and not uncertain",
        (is_wrong & (rows.uncertain == 0)).sum(),
        n_readings,
    )


def count_awake(name: str, rows: pd.DataFrame) -> Iterator[Count]:
    settled = rows[rows.time_s >= _SETTLING_S]
    index = settled["index"]
    yield Count(f"{name}: readings under {_ASLEEP}", (index < _ASLEEP).sum(), index.count())
    yield from count_uncertain(name, settled, index < _ASLEEP)
    yield Count(f"{name}: rows with a reading", index.count(), len(index), lower_is_worse=True)
    if index.count():
        yield Count(f"{name}: lowest median", index.median(), pooled_by="min", lower_is_worse=True)


def count_waking(name: str, rows: pd.DataFrame, woke_s: float) -> Iterator[Count]:
    after = rows[rows.time_s > woke_s]
    warned = ((after.alarm > 0) | (after.technical_alarm > 0)).cummax()
    yield Count(
        f"{name}: either alarm within {AWAKE_S} s",
        warned[after.time_s <= woke_s + AWAKE_S].any(),
        lower_is_worse=True,
    )
    yield Count(
        f"{name}: then ok and under {_ASLEEP}",
        (warned & (after.quality == "ok") & (after["index"] < _ASLEEP)).sum(),
        warned.sum(),
    )


def count_asleep(name: str, rows: pd.DataFrame) -> Iterator[Count]:
    rows = rows[rows.time_s >= _SETTLING_S]
    yield Count(f"{name}: time in the waking alarm", rows.alarm.sum(), len(rows))
    yield Count(f"{name}: rows with a reading", rows["index"].count(), len(rows), lower_is_worse=True)


def count_loose(rows: pd.DataFrame, off_s: float) -> Iterator[Count]:
    late = rows[rows.time_s > off_s + _SETTLING_S]
    ratio_before = rows.sr[rows.time_s <= off_s].fillna(0).iloc[-1]
    yield Count(f"electrode off: rows with an index after {_SETTLING_S} s", late["index"].count(), len(late))
    yield Count(
        "electrode off: rows with a higher suppression ratio",
        (late.sr > ratio_before + 0.01).sum(),
        len(late),
    )


def patients(person: Person) -> Iterator[Count]:
    """As recorded, where BIS leaves no doubt of the state."""
    if person.bis is None:
        return
    rows = person.rows(person.channels[0])
    bis = np.interp(rows.time_s, *person.bis, left=np.nan, right=np.nan)
    deep = rows[bis < _DEEP_BIS]
    awake = rows[bis > _AWAKE_BIS]
    for name, some, is_wrong in (
        (f"patients below BIS {_DEEP_BIS}", deep, deep["index"] > _ASLEEP),
        (f"patients above BIS {_AWAKE_BIS}", awake, awake["index"] < _ASLEEP),
    ):
        yield Count(f"{name}: on the wrong side of 60", is_wrong.sum(), some["index"].count())
        yield from count_uncertain(name, some, is_wrong)


def volunteers(person: Person) -> Iterator[Count]:
    for eeg in person.channels if person.bis is None else ():
        rows = person.rows(eeg)
        yield from count_awake("awake volunteers", rows)
        yield Count("awake volunteers: sr over 0.1", (rows.sr > 0.1).sum(), len(rows))
        for size_uv in (100, 300):
            yield from count_awake("awake volunteers with drift", person.rows(eeg, faults.drift(size_uv)))
        for factor in (0.5, 2):
            yield from count_awake(
                "awake volunteers at half or double gain", person.rows(eeg, faults.gain(factor))
            )


def recorders(person: Person) -> Iterator[Count]:
    for eeg in person.channels if person.bis is None else [] if person.awake is None else [person.awake]:
        for fault in faults.RECORDERS:
            name = "awake volunteers" if person.bis is None else "awake patients"
            yield from count_awake(f"{name} on other recorders", person.rows(eeg, fault))


def low_pass(person: Person) -> Iterator[Count]:
    if person.bis:
        rows = person.rows(person.channels[0], faults.LOW_PASS)
        index = rows["index"][np.interp(rows.time_s, *person.bis, left=100, right=100) < _DEEP_BIS]
        yield Count(
            f"low-passed below BIS {_DEEP_BIS}: readings over {_AWAKE}", (index > _AWAKE).sum(), index.count()
        )
        yield Count(
            f"low-passed below BIS {_DEEP_BIS}: rows with a reading",
            index.count(),
            len(index),
            lower_is_worse=True,
        )
    if person.awake is not None:
        for name, fault in (("awake", None), ("awake and low-passed", faults.LOW_PASS)):
            below = person.rows(person.awake, fault)["index"] < _AWAKE
            yield Count(f"{name}, share read below {_AWAKE}", below.mean(), pooled_by="mean")


def electrode_off(person: Person) -> Iterator[Count]:
    for before in (person.asleep, person.awake) if person.bis else (person.channels[0],):
        if before is None:
            continue
        # The length seeds the noise, and one draw of it would say little.
        n_times = round(120 * person.sfreq) + int(np.nansum(np.abs(before))) % 100
        for fault in faults.LOOSE:
            off = fault(np.zeros(n_times), person.sfreq)
            yield from count_loose(person.rows(np.concatenate([before, off])), len(before) / person.sfreq)


def wakings(person: Person) -> Iterator[Count]:
    if person.asleep is None or person.awake is None:
        return
    rows = person.rows(eeg := np.concatenate([person.asleep, person.awake]))
    onsets = rows.time_s[(np.diff(rows.alarm, prepend=0) > 0) & (rows.time_s > LEAD_S)]
    yield Count("alarm delay (s)", onsets.min() - LEAD_S if len(onsets) else AWAKE_S, pooled_by="median")
    for name, kind in faults.WAKINGS.items():
        for fault in kind:
            faulty = fault(eeg, person.sfreq)
            if name == "muscle activity":  # it comes with the waking
                faulty[: len(person.asleep)] = person.asleep
            yield from count_waking(f"waking under {name}", person.rows(faulty), LEAD_S)


def asleep(person: Person) -> Iterator[Count]:
    kinds = {
        "a line": faults.LINES,
        "ECG": faults.WAKINGS["ECG"],
        "weak cautery": (faults.cautery(5, 30), faults.cautery(10, 30)),
        "a square wave": faults.SQUARE_WAVES,
    }
    if person.asleep is not None:
        for name, kind in kinds.items():
            for fault in kind:
                yield from count_asleep(f"asleep under {name}", person.rows(person.asleep, fault))


def noise(person: Person) -> Iterator[Count]:
    if person.asleep is None:
        return
    kinds = {
        "2 µV of white noise": faults.white_noise(2),
        "blinks": faults.blinks(100),
        "drift": faults.drift(50),
    }
    kinds |= {"3 µV of white noise": faults.white_noise(3), "light muscle tone": faults.muscle(2)}
    for name, fault in kinds.items():
        rows = person.rows(person.asleep, fault)
        yield Count(f"asleep under {name}: ok and over {_AWAKE}", _looks_awake(rows).sum(), len(rows))
    for size_uv in (2, 3) if person.awake is not None else ():
        rows = person.rows(np.concatenate([person.asleep, person.awake]), faults.white_noise(size_uv))
        name = f"waking under {size_uv} µV of white noise"
        yield Count(f"{name}: waking alarm", rows.alarm[rows.time_s > LEAD_S].any(), lower_is_worse=True)
        yield from count_waking(name, rows, LEAD_S)


def starts(person: Person) -> Iterator[Count]:
    if (eeg := person.asleep) is None:
        return
    length = round(AWAKE_S * person.sfreq)
    for first in np.linspace(0, len(eeg) - length, _N_STARTS).astype(int):
        piece = eeg[first : first + length]
        yield Count(f"starts with any ok row over {_AWAKE}", _looks_awake(person.rows(piece)).any())
        after_gap = np.concatenate([eeg[:length], np.full(length // 2, np.nan), piece])
        yield Count(
            f"gaps with any ok row over {_AWAKE}", _looks_awake(person.rows(after_gap)[AWAKE_S:]).any()
        )


def suppression(person: Person) -> Iterator[Count]:
    if person.asleep is None:
        return
    for ratio, floor_uv, burst_uv in product((0.2, 0.5, 0.8), (0.7, 2), (7, 25)):
        rows = person.rows(person.asleep, faults.suppression(ratio, floor_uv, burst_uv, from_s=AWAKE_S))[
            AWAKE_S:
        ]
        name = "burst suppression"
        yield Count(
            f"{name}: error of sr", (rows.sr[2 * AWAKE_S :].fillna(0) - ratio).abs().mean(), pooled_by="mean"
        )
        yield Count(f"{name}: over {_ASLEEP}", (rows["index"] > _ASLEEP).sum(), len(rows))
        yield from count_asleep(name, rows)


def shifts(person: Person) -> Iterator[Count]:
    if person.bis is None:
        return
    eeg = person.channels[0]
    sfreq = person.sfreq
    variants = {"half gain": (eeg / 2, sfreq), "double gain": (eeg * 2, sfreq)}
    variants |= {f"{rate} Hz": (faults.resampled(eeg, sfreq, rate), rate) for rate in (128, 256, 500)}
    variants |= {f"{mains} Hz hum": (faults.line(mains, HUM_UV)(eeg, sfreq), sfreq) for mains in (50, 60)}
    variants["a steep low-pass at 45 Hz"] = (faults.band_pass(0, 45, 8)(eeg, sfreq).copy(), sfreq)
    rows = person.rows(eeg)
    plain = rows["index"]
    ratio = rows.sr
    yield Count("operations, with their impedance checks: sr over 0.1", (ratio > 0.1).sum(), len(ratio))
    for name, variant in variants.items():
        yield Count(
            f"shift, {name}", (person.model.predict(*variant)["index"] - plain).abs().mean(), pooled_by="mean"
        )


CHECKS = {
    check.__name__: check
    for check in (
        patients,
        volunteers,
        recorders,
        low_pass,
        electrode_off,
        wakings,
        asleep,
        noise,
        starts,
        suppression,
        shifts,
    )
}
