"""The filters that a file says its EEG has been through."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

_VALUE = r"[\s:=]*(\d*[.,]?\d+)\s*(k?hz|s)?"


class Filters(NamedTuple):
    """In Hz."""

    high_pass: float = 0.0
    low_pass: float = math.inf
    notches: tuple[float, ...] = ()


def _hertz(number: str, unit: str) -> float:
    value = float(number.replace(",", "."))
    if unit == "s" and value:  # a time constant
        return 1 / (2 * math.pi * value)
    return 1000 * value if unit == "khz" else value


def stated_filters(text: str) -> Filters:
    """From the prefiltering field of EDF, such as "HP:0.1Hz LP:75Hz N:50Hz". Zero stands for no filter."""

    def values(name: str) -> list[float]:
        found = re.findall(rf"(?<![a-z])(?:{name}){_VALUE}", text.lower())
        return [hz for hz in (_hertz(*parts) for parts in found) if hz]

    return Filters(
        max(values("hpf?|high.?pass"), default=0.0),
        min(values("lpf?|low.?pass"), default=math.inf),
        tuple(values("nf?|notch")),
    )


def narrowest(of_channels: Iterable[Filters]) -> Filters:
    high_passes, low_passes, notches = zip(*of_channels)
    return Filters(max(high_passes), min(low_passes), tuple(sorted({hz for some in notches for hz in some})))
