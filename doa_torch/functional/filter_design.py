"""Butterworth and notch filters, designed as second-order sections."""

import cmath
import math
from collections.abc import Sequence

from doa_torch.errors import InputError, notify, require_integer, require_positive

Section = tuple[float, float, float, float, float]  # b0, b1, b2, a1, a2
NOTCH_WIDTH_HZ = 2.0


def _butterworth(order: int, low: float | None, high: float | None, stop: bool) -> list[Section]:
    """`low` and `high` are pre-warped edges, tan(pi f / sfreq)."""
    prototype = [cmath.exp(1j * math.pi * (2 * k + order + 1) / (2 * order)) for k in range((order + 1) // 2)]
    pairs: list[tuple[complex, complex | None]] = []
    if low and high:
        width = high - low
        centre = math.sqrt(low * high)
        for pole in prototype:
            half = width / 2 * (1 / pole if stop else pole)
            one, other = (half + sign * cmath.sqrt(half * half - centre * centre) for sign in (1, -1))
            real = abs(pole.imag) < 1e-9
            pairs += [(one, other)] if real else [(one, one.conjugate()), (other, other.conjugate())]
        middle = cmath.exp(2j * math.atan(centre))
        numerator, unity = ((1, -2 * middle.real, 1), 1 + 0j) if stop else ((1, 0, -1), middle)
    else:
        edge = low or high or 0
        pairs = [(edge * p, None if abs(p.imag) < 1e-9 else edge * p.conjugate()) for p in prototype]
        numerator, unity = ((1, -2, 1), -1 + 0j) if bool(low) != stop else ((1, 2, 1), 1 + 0j)

    sections = []
    for first, second in pairs:
        p = (1 + first) / (1 - first)
        q = 0 if second is None else (1 + second) / (1 - second)
        b0, b1, b2 = (1, numerator[1] / 2, 0) if second is None else numerator
        a1 = -(p + q).real
        a2 = (p * q).real
        gain = abs((1 + a1 / unity + a2 / unity**2) / (b0 + b1 / unity + b2 / unity**2))
        sections.append((gain * b0, gain * b1, gain * b2, a1, a2))
    return sections


def _notch(frequency: float, sfreq: float) -> Section:
    gain = 1 / (1 + math.tan(math.pi * NOTCH_WIDTH_HZ / sfreq))
    middle = -2 * gain * math.cos(2 * math.pi * frequency / sfreq)
    return gain, middle, gain, middle, 2 * gain - 1


def design_sections(
    sfreq: float, low: float | None, high: float | None, stop: bool, notch: Sequence[float], order: int
) -> list[Section]:
    require_positive("sfreq", sfreq)
    require_integer("order", order, 1, 16)
    low = low or None
    for name, value in (("low", low), ("high", high), *(("notch", frequency) for frequency in notch)):
        if value is not None:
            require_positive(name, value)
    nyquist = sfreq / 2
    band = f"{low or 0:g}-{high or nyquist:g} Hz"
    if low and high and low >= high:
        raise InputError(f"The band {band} is empty: low must be below high.")
    if low and low >= nyquist:
        raise InputError(
            f"The band from {low:g} Hz lies wholly above the Nyquist frequency, {nyquist:g} Hz at a rate of "
            f"{sfreq:g} Hz. Choose a lower band."
        )
    if high and high >= nyquist:
        notify(f"The band {band} reaches past the Nyquist frequency, and is clipped to {nyquist:g} Hz.")
        high = None
    if stop and not (low or high):
        raise InputError(f"Stopping the band {band} would leave nothing. Give low or high.")

    warped = [math.tan(math.pi * edge / sfreq) if edge else None for edge in (low, high)]
    sections = _butterworth(order, warped[0], warped[1], stop) if low or high else []
    return sections + [_notch(frequency, sfreq) for frequency in notch if frequency < nyquist]


def slowest_decay(sections: Sequence[Section]) -> float:
    """The factor by which the longest-lived transient shrinks with each sample."""
    radii = [
        abs(-a1 + sign * cmath.sqrt(a1 * a1 - 4 * a2)) / 2 for *_, a1, a2 in sections for sign in (1, -1)
    ]
    return max([1e-6, *radii])
