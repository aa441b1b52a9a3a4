"""Which frequencies of a recording its filters have left alone."""

from collections.abc import Mapping

from doa_torch.cohort.settings import Band
from doa_torch.io.filters import Filters

USABLE_OF_RATE = 0.4  # above that, a recorder's own filter bends the spectrum
CLEAR_OF_CORNER = 0.7  # a filter begins to bend the spectrum well before its stated frequency
MAINS_HZ = (50.0, 60.0)
NOTCH_WIDTH_HZ = 8.0


def within_pass_band(band: Band, filters: Filters, sfreq: float) -> Band:
    low = max(band[0], filters.high_pass / CLEAR_OF_CORNER)
    high = min(band[1], USABLE_OF_RATE * sfreq, CLEAR_OF_CORNER * filters.low_pass)
    return low, high


def notched_bands(filters: Filters) -> list[Band]:
    """The mains leave either a peak or a notch, whether a file says so or not."""
    return [(hz - NOTCH_WIDTH_HZ / 2, hz + NOTCH_WIDTH_HZ / 2) for hz in (*filters.notches, *MAINS_HZ)]


def weakened_bands(bands: Mapping[str, Band], filters: Filters) -> list[str]:
    return [
        name
        for name, (low, high) in bands.items()
        if low < filters.high_pass
        or high > filters.low_pass
        or any(low <= hz <= high for hz in filters.notches)
    ]


def filters_in_words(filters: Filters) -> str:
    parts = [f"a high-pass at {filters.high_pass:.3g} Hz"] if filters.high_pass else []
    if filters.low_pass < float("inf"):
        parts.append(f"a low-pass at {filters.low_pass:.3g} Hz")
    return " and ".join([*parts, *(f"a notch at {hz:g} Hz" for hz in filters.notches)])
