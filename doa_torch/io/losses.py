"""Where time stamps show that samples were lost.

No sample is stamped before it was taken. So the earliest stamps show the true clock: a late packet is caught up with,
and only after a loss do all stamps stay late. Noise makes the stamps fall as often as it makes them rise, and a loss
never makes them fall. So their falls tell how large a rise must be to count. Files and live streams are both judged
by this.
"""

import numpy as np

CATCH_UP_S = 10  # a sender that is late makes up for it within this
LEAST_OF_A_PACKET = 0.75  # packets are lost whole, so a much smaller rise is the rounding of their stamps
_LEAST_RISE = 0.6  # samples
_MARGIN = 1.5  # over the falls, of which a short recording shows only a few


def _minima_ahead(values: np.ndarray, size: int) -> np.ndarray:
    """The least of `values[i : i + size]` for each i."""
    minima = values.copy()
    covered = 1
    while covered < min(size, len(values)):
        shift = min(covered, size - covered)
        minima[:-shift] = np.minimum(minima[:-shift], minima[shift:])
        covered += shift
    return minima


def _minima_within(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    edges = np.column_stack([starts, stops]).ravel()
    return np.minimum.reduceat(np.append(values, np.inf), edges)[::2]


def _noise_by_length(lateness: np.ndarray, floor: np.ndarray, reach: int) -> np.ndarray:
    """Entry k is how far 2**k stamps in a row may all lie above the floor that follows them, with nothing lost."""
    usual_delay = np.quantile(lateness - floor, 0.75)
    noise = []
    minima = lateness
    for size in 2 ** np.arange(reach.bit_length()):
        falls = minima[:-size] - floor[size:]
        noise.append(_MARGIN * np.quantile(falls, 0.995) if falls.size else 0)
        minima = np.append(np.minimum(minima[:-size], minima[size:]), minima[-size:])
    return np.clip(noise, 0, None) + usual_delay / 4


def _around(places: np.ndarray, n_stamps: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the stamps that tell of each loss start and stop. They never span another loss."""
    starts = np.maximum(places - reach, np.append(0, places[:-1]))
    stops = np.minimum(places + reach, np.append(places[1:], n_stamps))
    return starts, stops


def find_losses(lateness: np.ndarray, reach: int, least: np.ndarray | float = 0.0) -> np.ndarray:
    """Find the stamps that follow a loss.

    Args:
        lateness: By how many samples each stamp lies behind a steady clock.
        reach: Within how many stamps a late sender catches up.
        least: The smallest loss to believe, in samples: one for all stamps, or one for each.

    Returns:
        The places of those stamps.
    """
    floor = _minima_ahead(lateness, reach)
    places = np.flatnonzero(np.diff(floor) > _LEAST_RISE) + 1
    if not places.size:
        return places
    noise = _noise_by_length(lateness, floor, reach)
    least = np.broadcast_to(np.maximum(least, _LEAST_RISE), lateness.shape)
    while places.size:
        starts, stops = _around(places, len(lateness), reach)
        rises = _minima_within(lateness, places, stops) - _minima_within(lateness, starts, places)
        needed = np.maximum(least[places], _LEAST_RISE / 2 + noise[np.log2(stops - places).astype(int)])
        evidence = rises / needed
        if (evidence > 1).all():
            break
        # The weaker of two neighbours goes first, as it may hide a part of the other's rise.
        padded = np.pad(evidence, 1, constant_values=np.inf)
        is_weakest = (evidence <= 1) & (evidence <= padded[:-2]) & (evidence <= padded[2:])
        places = places[~is_weakest & (evidence > 0.2)]
    return places


def sizes_of_losses(lateness: np.ndarray, places: np.ndarray, reach: int) -> np.ndarray:
    """How many samples were lost before each of `places`, as fractions."""
    if not places.size:
        return np.zeros(0)
    steps = np.diff(lateness)
    if np.abs(np.delete(steps, places - 1)).max(initial=0) < 0.25:  # the stamps are exact
        return steps[places - 1]
    starts, stops = _around(places, len(lateness), reach)
    sizes = np.zeros(len(places))
    for number, (start, place, stop) in enumerate(zip(starts, places, stops)):
        before = np.sort(lateness[start:place])
        after = np.sort(lateness[place:stop])
        sizes[number] = after[len(after) // 10] - before[len(before) // 10]
    return sizes.clip(0)
