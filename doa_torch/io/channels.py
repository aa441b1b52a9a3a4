"""Which of a file's channels are EEG: by the format's word, by name, or else by behaviour."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io.electrodes import names_electrode, other_than_eeg, sites_of
from doa_torch.io.formats.source import Channel, Source
from doa_torch.io.formats.time_columns import is_counter_name, is_time_name
from doa_torch.io.units import FITTING_UV, is_other_quantity, parse_unit

_STRETCHES = 8  # by which a channel's behaviour is judged
_STRETCH = 512  # samples
_CONSTANT = "constant"
_FEW_LEVELS = 6
_HELD_SHARE = 0.7
_MOST_G = 4  # what a motion sensor reads at most, in units of gravity


def unique(labels: list[str]) -> list[str]:
    """Repeated labels become F3#1 and F3#2."""
    counts = Counter(labels)
    seen = Counter[str]()
    numbered = []
    for label in labels:
        seen[label] += 1
        numbered.append(f"{label}#{seen[label]}" if counts[label] > 1 else label)
    return numbered


def find_channel(wanted: str, names: Sequence[str]) -> int:
    """The channel that `wanted` means: by label, else by label in any case, else by 10-20 site."""
    site = sites_of([wanted])[0]
    sites = sites_of(names)
    bare = [name.rpartition("#")[0] or name for name in names]
    for matches in (
        [name == wanted for name in names],
        [wanted.casefold() in (name.casefold(), name.casefold().removeprefix("eeg ")) for name in bare],
        [bool(site) and site == other for other in sites],
    ):
        found = [number for number, match in enumerate(matches) if match]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{wanted!r} could be {' or '.join(repr(names[n]) for n in found)}. Name one of them."
            )
    raise InputError(f"it has no channel {wanted!r}. Choose from: {', '.join(names)[:600]}.")


def stated_reason(channel: Channel) -> str | None:
    """Why its name, type or unit says that it is no EEG."""
    if reason := other_than_eeg(channel.label):
        return reason
    if is_time_name(channel.label):
        return "a clock"
    if is_counter_name(channel.label):
        return "a counter"
    if is_other_quantity(channel.unit):
        return f"measured in {channel.unit}"
    if not channel.is_eeg:
        return "of another type"
    return None


def _behaviour(stretches: np.ndarray) -> str | None:
    """(n_stretches, n_times) -> what they look like, unless that could be EEG."""
    steps = np.diff(stretches.astype(float))
    steps = steps[np.isfinite(steps)]
    moves = steps[steps != 0]
    if not moves.size:
        return _CONSTANT
    if moves.size > 8 and (
        (moves > 0).all() or (np.isclose(moves, np.median(moves), rtol=0.05).mean() > 0.8)
    ):
        return "it counts up, like a counter or a clock"
    if len(np.unique(stretches[np.isfinite(stretches)])) <= _FEW_LEVELS:
        return "it has a few levels, like markers or contact quality"
    if moves.size < (1 - _HELD_SHARE) * steps.size:
        return "it holds its values, like a slow sensor"
    return None


def _stretches(source: Source, numbers: list[int]) -> dict[int, np.ndarray]:
    """For each of these channels, (n_stretches, n_times) from all over the recording."""
    found: dict[int, np.ndarray] = {}
    by_clock: dict[tuple[float | None, int], list[int]] = {}
    for number in numbers:
        channel = source.channels[number]
        by_clock.setdefault((channel.sfreq, channel.n_times), []).append(number)
    for (_, n_times), alike in by_clock.items():
        size = min(_STRETCH, n_times)
        starts = np.unique(np.linspace(0, n_times - size, _STRETCHES).astype(int))
        found.update(zip(alike, np.stack([source.read(alike, start, start + size) for start in starts], 1)))
    return found


def _family(label: str) -> str:
    """A label without its number or single letter, so that Ch1 and Ch2 are of one family, as are A and B."""
    return re.sub(r"\d+|\b\w\b", "", label.lower())


def _by_behaviour(source: Source, candidates: list[int], named: set[int]) -> dict[int, str]:
    """The candidates that do not behave like EEG, each with the reason.

    A channel that is `named` as an electrode stays, however it behaves: its quality is judged later.
    """
    if len(candidates) < 2 or named >= set(candidates):
        return {}
    found = {}
    swings = {}
    peaks = {}
    for number, stretches in _stretches(source, candidates).items():
        if number not in named and (reason := _behaviour(stretches)):
            found[number] = reason
        elif not parse_unit(source.channels[number].unit) and np.isfinite(stretches).any():
            swings[number] = np.nanstd(stretches, dtype=float)
            peaks[number] = np.nanmax(abs(stretches))
    if (largest := max(swings.values(), default=0)) > 3 * FITTING_UV[0]:
        small = [n for n in swings if n not in named and peaks[n] < _MOST_G and swings[n] < largest / 20]
        found |= dict.fromkeys(small, "it is tiny beside the others, like a motion sensor")
    if not (kept := [number for number in candidates if number not in found]):
        return {}
    families = {_family(source.channels[number].label) for number in kept}
    has_no_sensors = set(found.values()) == {_CONSTANT}

    def is_dead_electrode(number: int) -> bool:
        label = source.channels[number].label
        is_among_electrodes = _family(label) in families and (has_no_sensors or kept[0] < number < kept[-1])
        return found[number] == _CONSTANT and (is_among_electrodes or names_electrode(label))

    return {number: why for number, why in found.items() if not is_dead_electrode(number)}


def _by_company(channels: list[Channel], candidates: list[int]) -> dict[int, str]:
    """The channels that lack what the file's other channels have: an electrode's name, or a unit of voltage."""
    unplaced = [number for number in candidates if not names_electrode(channels[number].label)]
    with_unit = {
        _family(channels[number].label) for number in candidates if parse_unit(channels[number].unit)
    }
    is_cap = len(unplaced) < len(candidates) / 3
    found = {}
    for number in unplaced:
        label = channels[number].label
        if with_unit and _family(label) not in with_unit and "eeg" not in label.lower():
            found[number] = "it has no unit, as the EEG has"
        elif is_cap and re.search(r"(?!chan)\b[a-z]{4}", label.lower()):
            found[number] = "it names no electrode, as the others do"
    return found


def _pick_wanted(channels: list[Channel], names: list[str], wanted: Sequence[str]) -> list[int]:
    picks = list(dict.fromkeys(find_channel(name, names) for name in wanted))
    if len({channels[number].sfreq for number in picks}) > 1:
        rates = ", ".join(f"{names[number]} at {channels[number].sfreq:g} Hz" for number in picks)
        raise InputError(f"the chosen channels differ in rate ({rates}). Read them separately.")
    return picks


def _unlike_eeg(source: Source, names: list[str], candidates: list[int]) -> dict[int, str]:
    """The candidates that the file does not rule out, but that are no EEG all the same, each with the reason."""
    declared = {number for number in candidates if names[number].upper().startswith("EEG ")}
    named = declared | {number for number in candidates if sites_of([names[number]])[0]}
    if declared:
        unmarked = {
            number: "not marked as EEG, as others are" for number in candidates if number not in named
        }
        odd = _by_company(source.channels, sorted(named))
    else:
        unmarked = {}
        odd = _by_company(source.channels, candidates) | _by_behaviour(source, candidates, named)
    if odd:
        listed = ", ".join(names[number] for number in sorted(odd))[:300]
        notify(f"{listed} do(es) not look like EEG, and is left out; --channels reads it.")
    return unmarked | odd


def _at_other_rates(channels: list[Channel], names: list[str], eeg: list[int]) -> dict[int, str]:
    """The channels that lack the rate of most, each with the reason. A 10-20 site outvotes any other label."""
    votes = Counter[float | None]()
    for number, site in zip(eeg, sites_of([names[number] for number in eeg])):
        votes[channels[number].sfreq] += 1000 if site else 1
    rate = max(votes, key=lambda rate: (votes[rate], rate or 0))
    others = [number for number in eeg if channels[number].sfreq != rate]
    if others:
        listed = ", ".join(names[number] for number in others)
        notify(f"{listed} are not at {rate:g} Hz and are left out; --channels reads them.")
    return {number: f"at {channels[number].sfreq:g} Hz" for number in others}


def pick(source: Source, names: list[str], wanted: Sequence[str] | None) -> tuple[list[int], dict[str, str]]:
    """The channels to read, and why each other one is left out."""
    channels = source.channels
    if wanted:
        picks = _pick_wanted(channels, names, wanted)
        return picks, {name: "not chosen" for number, name in enumerate(names) if number not in picks}
    reasons = {number: why for number, channel in enumerate(channels) if (why := stated_reason(channel))}

    def remaining() -> list[int]:
        return [number for number in range(len(names)) if number not in reasons]

    reasons |= _unlike_eeg(source, names, remaining())
    if not remaining():
        raise InputError(
            f"none of its channels ({', '.join(names)[:300]}) looks like EEG. Name one with --channels."
        )
    reasons |= _at_other_rates(channels, names, remaining())
    return remaining(), {names[number]: reasons[number] for number in sorted(reasons)}
