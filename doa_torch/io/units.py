"""Units of voltage, however they are written."""

import re
import unicodedata

import numpy as np

from doa_torch.errors import InputError, notify

MICROVOLTS_PER = {"uV": 1.0, "mV": 1e3, "V": 1e6, "nV": 1e-3}
_PREFIXES = {
    "u": "uV",
    "μ": "uV",
    "mu": "uV",
    "micro": "uV",
    "mikro": "uV",
    "mc": "uV",
    "m": "mV",
    "milli": "mV",
    "n": "nV",
    "nano": "nV",
    "": "V",
}
_MISDECODED_MICRO = re.compile("Âµ|Î¼|\x83Ê|ƒÊ|¦Ì|æ")  # from UTF-8, Shift JIS, GBK and DOS
_OTHER_UNITS = re.compile(r"%|bpm|deg\w*|°?c|k?ohms?|mmhg|cmh2o|boolean|bool|g|m?l(/\w+)?|hz|[uμ]?s|m/s\S*")

# Typical swing within a second, in microvolts: what unlabelled EEG must have, and what any EEG could have.
FITTING_UV = (1.0, 1000.0)
POSSIBLE_UV = (0.2, 5000.0)


def _normalised(text: str) -> str:
    plain = unicodedata.normalize("NFKC", _MISDECODED_MICRO.sub("u", text))
    return re.sub(r"[\s\x00\[\]()._-]", "", plain).lower()


def parse_unit(text: str) -> str | None:
    """A key of `MICROVOLTS_PER`, or None if `text` is not a voltage."""
    if text.strip() == "MV":  # an upper-cased mV, or an upper-cased µV
        return None
    match = re.fullmatch(r"(.*?)v(olts?)?", _normalised(text))
    return _PREFIXES.get(match[1]) if match else None


def require_unit(name: str, text: str) -> str:
    """As `parse_unit`, for an argument that must be a voltage."""
    unit = parse_unit(text)
    if not unit:
        raise InputError(f"{name} must be one of {', '.join(MICROVOLTS_PER)}; got {text!r}.")
    return unit


def is_other_quantity(text: str) -> bool:
    return bool(_OTHER_UNITS.fullmatch(_normalised(text)))


def typical_swing(seconds: np.ndarray) -> float:
    """The median standard deviation of (n_chans, n_seconds, n_times). NaN if all is flat or missing."""
    with np.errstate(all="ignore"):
        swings = (seconds - seconds[..., :1]).std(-1, dtype=np.float64)
    live = swings[swings > 0]
    return float(np.median(live)) if live.size else np.nan


def notify_if_not_microvolts(seconds: np.ndarray, remedy: str) -> None:
    """For arrays, which state no unit."""
    swing = typical_swing(seconds)
    if swing < POSSIBLE_UV[0]:
        unit = "millivolts, to be multiplied by 1e3"
        if swing < 1e-3:
            unit = "volts, to be multiplied by 1e6"
        notify(f"The EEG swings by about {swing:.2g} uV, so it looks like {unit}. {remedy}")
    elif swing > POSSIBLE_UV[1]:
        notify(
            f"The EEG swings by about {swing:.2g} uV, where 5 to 200 is usual, so its unit looks wrong. {remedy}"
        )
