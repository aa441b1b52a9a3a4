"""Burst suppression: quiet spells that take turns with bursts of the brain's own rhythms.

Five times a second, the last second is measured. Each such frame is compared with the minute before it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.errors import InputError, require_positive
from doa_torch.functional.blocks import by_blocks, require_window, result_dtype
from doa_torch.functional.dispatch import with_cpu_kernel
from doa_torch.functional.spectrum import spectrum
from doa_torch.functional.suppression import in_long_runs, starts_of_runs

LOWEST_SFREQ = 60.0

# Lengths, in frames.
_FRAMES_PER_S = 5
_RECENT = 60 * _FRAMES_PER_S  # what a frame is compared with
_STEADY = 7  # ordinary EEG dips too, but not for so long
_ENOUGH = _FRAMES_PER_S  # so many recent frames must bear a comparison out
_ENOUGH_BURSTS = 4 * _FRAMES_PER_S  # more than one artefact gives
_LONGEST_CHECK = 15 * _FRAMES_PER_S  # monitors check their impedances for up to 12 s
_SHORTEST_SPELL = 2  # with the frames' own length, about a second
_SHORTEST_BURST = 3
_DELAY = _SHORTEST_SPELL  # until a spell's edge is certain
_HISTORY = 2 * _RECENT + _STEADY + 2 * _DELAY  # the bursts that judge a frame were judged by their own past

# Sizes, as RMS in microvolts.
MOST_IN_SPELL = 2.5
_MOST_IN_SILENCE = 1.3  # with muscle; waking EEG is larger
_LEAST_FLOOR = (
    0.7  # a quieter stretch, such as an impedance check, must not make the spells after it look raised
)
_DEAD = 0.1  # less than any amplifier's own noise
_HARMLESS_HUM = 5.0

# Ratios of sizes.
_CONTRAST = 2.0  # of a burst over a spell
_FLOOR_EXPONENT = 1.5  # a higher floor may be small waking EEG, so the contrast must grow with it
_BRIEF_CONTRAST = 4 * _CONTRAST  # over a dip that is not steady
_RIPPLE = 1.3  # within a spell, over its floor
_TYPICAL_CONTRAST = 1.5  # of all the EEG between periods of suppression, and not only of its peaks

LEAST_SHARE = 0.1  # of a minute. With less suppression than that, clinicians call the EEG nearly continuous


class _Frames(NamedTuple):
    """Sizes, each (..., n_frames). All are NaN for a frame with a gap or a dead lead."""

    size: Tensor  # at 4-25 Hz
    muscle: Tensor  # at 30-45 Hz
    hum: Tensor  # above that
    brain: Tensor  # the size again, where it is mostly that of the brain's faster rhythms


class SuppressionState(NamedTuple):
    """What `burst_suppression_chunk` needs of the past. Its size is bounded."""

    samples: Tensor  # (..., n): the last whole frame, and the samples after it
    frames: Tensor  # (..., 4, _HISTORY): the sizes of the frames before that one


def require_rate(sfreq: float) -> None:
    require_positive("sfreq", sfreq)
    if sfreq < LOWEST_SFREQ:
        raise InputError(f"Burst suppression needs a rate of at least {LOWEST_SFREQ:g} Hz, got {sfreq:g}.")


def _step(sfreq: float) -> int:
    return round(sfreq / _FRAMES_PER_S)


@with_cpu_kernel("runs")
def recently_over(values: Tensor, limits: Tensor, n: int) -> Tensor:
    """For each step along the last axis, how many of the `n` values before it are over its limit."""
    earlier = pad(values, (n, 0), value=torch.nan).unfold(-1, n, 1)[..., :-1, :]
    return (earlier > limits[..., None]).sum(-1)


def _often_over(values: Tensor, limits: Tensor, n_needed: int = _ENOUGH) -> Tensor:
    return recently_over(values, limits, _RECENT) >= n_needed


def _often_under(values: Tensor, limits: Tensor) -> Tensor:
    return _often_over(-values, -limits)


def _measure_frames(x: Tensor, sfreq: float) -> Tensor:
    """The fields of `_Frames`, as (..., 4, n_frames)."""
    step = _step(sfreq)
    bands = [(4.0, 25.0), (8.0, 25.0), (min(30.0, 0.42 * sfreq), 45.0)]
    has_hum = sfreq >= 100
    if has_hum:
        bands.append((45.0, sfreq))
    frames = x.unfold(-1, _FRAMES_PER_S * step, step)
    powers = by_blocks(lambda rows: spectrum(rows, sfreq).in_bands(bands), frames, 2 * frames.shape[-1])
    rhythms = powers[..., 0]
    muscle = powers[..., 2]
    hum = powers[..., 3] if has_hum else torch.zeros_like(muscle)
    # A blink has little power above 8 Hz. Muscle and cautery have about as much above 30 Hz as below.
    is_brain = powers[..., 1] - 2 * muscle > rhythms / 3
    sizes = torch.stack([rhythms, muscle, hum, rhythms.where(is_brain, torch.nan)], -2).sqrt()

    steps = x.unfold(-1, step, step)
    is_live = starts_of_runs(steps.amax(-1) > steps.amin(-1), _FRAMES_PER_S) & (rhythms > _DEAD**2)
    return sizes.where(is_live[..., None, :], torch.nan)


def _padded(mask: Tensor, before: int, after: int) -> Tensor:
    return pad(mask.to(torch.int32), (before, after)) > 0


def _steady(sizes: Tensor) -> Tensor:
    """The largest of each frame's last few."""
    return pad(sizes, (_STEADY - 1, 0), value=torch.inf).unfold(-1, _STEADY, 1).amax(-1)


def _hurdle(frames: _Frames) -> Tensor:
    """What a burst is measured against. White noise is no sign of waking, so it is taken off."""
    floor = (frames.size.square() - frames.muscle.square()).clamp_min(_LEAST_FLOOR**2).sqrt()
    return floor**_FLOOR_EXPONENT


def _bursts(frames: _Frames, is_small: Tensor) -> Tensor:
    """Only EEG that has come back from a quiet spell is a burst. Small EEG after large EEG may well be waking."""
    hurdle = _hurdle(frames).where(is_small, torch.inf)
    least_burst = torch.minimum(_CONTRAST * _steady(hurdle), _BRIEF_CONTRAST * hurdle)
    return frames.brain.where(_often_under(least_burst, frames.brain), torch.nan)


def _quiet_frames(sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Those that are quiet between bursts, and those that are all but silent. Each is judged by its past alone."""
    frames = _Frames(*sizes.unbind(-2))
    is_small = frames.size < MOST_IN_SPELL
    floor = _steady(frames.size.clamp_min(_LEAST_FLOOR).where(is_small, torch.inf))
    is_low = is_small & ~_often_under(_RIPPLE * floor, frames.size)
    # A silent brain leaves the hum as it was, and a loose electrode picks up more.
    usual_hum = frames.hum.masked_fill(is_low, torch.nan)
    is_attached = (frames.hum < _HARMLESS_HUM) | _often_over(
        usual_hum, frames.hum / _CONTRAST, _ENOUGH_BURSTS
    )
    is_quiet = is_low & is_attached
    follows_bursts = _often_over(_bursts(frames, is_small), _CONTRAST * frames.size, _ENOUGH_BURSTS)
    is_faint = frames.size.square() + frames.muscle.square() < _MOST_IN_SILENCE**2
    return is_quiet & follows_bursts, is_attached & is_faint


def _widened(quiet: Tensor) -> Tensor:
    """A frame is quiet only well inside a spell, so a spell reaches one frame further to each side."""
    return ~starts_of_runs(~_padded(quiet, 1, 1), 3)


def _spell_frames(between_bursts: Tensor, in_silence: Tensor) -> Tensor:
    return _widened(in_long_runs(between_bursts | in_silence, _SHORTEST_SPELL))


def _marks(spell_frames: Tensor, step: int, skipped: int, x: Tensor) -> Tensor:
    each_sample = spell_frames.to(x.dtype)[..., None].expand(*spell_frames.shape, step).flatten(-2)
    return each_sample[..., skipped : skipped + x.shape[-1]].where(x.isfinite(), torch.nan)


def burst_suppression_chunk(
    x: Tensor, sfreq: float, state: SuppressionState | None = None
) -> tuple[Tensor, SuppressionState]:
    """The causal marks of the next (..., n_times) of a signal, and the state for the chunk after it."""
    require_window(x, 0, "burst suppression")
    x = x.detach().to(result_dtype(x))
    step = _step(sfreq)
    frame_size = _FRAMES_PER_S * step
    if state is None:
        state = SuppressionState(
            x.new_full((*x.shape[:-1], frame_size), torch.nan),
            x.new_full((*x.shape[:-1], 4, _HISTORY), torch.nan),
        )
    samples = torch.cat([state.samples, x], -1)
    frames = torch.cat([state.frames, _measure_frames(samples, sfreq)], -1)
    between_bursts, is_silent = _quiet_frames(frames)
    # Widened, so that a stray frame does not end a silence. Its last frame would rest on the future.
    has_lasted = starts_of_runs(_widened(_padded(is_silent, _LONGEST_CHECK, 0))[..., :-1], _LONGEST_CHECK)
    spell_frames = _spell_frames(between_bursts, is_silent & has_lasted)[..., _HISTORY - _DELAY : -_DELAY]
    marks = _marks(spell_frames, step, state.samples.shape[-1] - frame_size, x)
    kept_samples = samples[..., (spell_frames.shape[-1] - 1) * step :]
    return marks, SuppressionState(kept_samples.clone(), frames[..., -_HISTORY - 1 : -1].clone())


def _minute_sums(values: Tensor) -> Tensor:
    """Over each minute that holds a frame: (..., n) -> (..., n + _RECENT - 1)."""
    return pad(values, (_RECENT - 1, _RECENT - 1)).unfold(-1, _RECENT, 1).sum(-1)


def _geometric_means(sizes: Tensor, counted: Tensor) -> Tensor:
    """Of the `counted` frames in each such minute. An artefact hardly moves them."""
    counted = counted & sizes.isfinite()
    return (_minute_sums(sizes.log().where(counted, 0)) / _minute_sums(counted.to(sizes.dtype))).exp()


def _in_discontinuous_minutes(frames: _Frames, is_quiet: Tensor) -> Tensor:
    """Ordinary EEG has a few dips too, most of all as it shrinks in emergence, and nobody would mark those."""
    in_spell = _widened(is_quiet)
    is_common = _minute_sums(in_spell.to(frames.size.dtype)) >= LEAST_SHARE * _RECENT
    between = _geometric_means(frames.size, ~in_spell)
    is_faint = between < _TYPICAL_CONTRAST * _geometric_means(_hurdle(frames), is_quiet)
    return ~starts_of_runs(~is_common | is_faint, _RECENT)


def _with_hindsight(x: Tensor, sfreq: float) -> Tensor:
    step = _step(sfreq)
    margin = _FRAMES_PER_S // 2 * step  # which puts each step in the middle of its frame
    frames = _measure_frames(pad(x, (margin, margin + 2 * step), value=torch.nan), sfreq)
    after_bursts, silent_after = _quiet_frames(frames)
    before_bursts, silent_before = (mask.flip(-1) for mask in _quiet_frames(frames.flip(-1)))
    is_silent = silent_after | silent_before
    has_lasted = in_long_runs(_padded(_widened(is_silent), 0, _LONGEST_CHECK), _LONGEST_CHECK)
    in_silence = is_silent & has_lasted[..., :-_LONGEST_CHECK]
    between_bursts = in_long_runs(after_bursts | before_bursts | in_silence, _SHORTEST_SPELL)
    between_bursts &= _in_discontinuous_minutes(_Frames(*frames.unbind(-2)), between_bursts)
    spell_frames = _spell_frames(between_bursts, in_silence)
    # A list of spells should not hold the fragments that make no odds to a ratio.
    is_outside = in_long_runs(~_padded(spell_frames, _SHORTEST_BURST, _SHORTEST_BURST), _SHORTEST_BURST)
    whole_spells = in_long_runs(~is_outside, _FRAMES_PER_S)
    return _marks(whole_spells, step, _SHORTEST_BURST * step, x)


def burst_suppression(x: Tensor, sfreq: float, causal: bool = True) -> Tensor:
    """Mark each spell of suppression.

    The EEG is measured at 4-25 Hz, so slow waves may go on through a spell. A spell lasts about a second or more,
    stays under 2.5 µV RMS, and is at most half as large as the bursts that parted it from another spell within a
    minute. Without bursts, only a silence under 1.3 µV RMS that lasts over 15 s counts. So these are not suppression:
    a lone impedance check, a flat line, a loose electrode that picks up hum, and small waking EEG between blinks or
    bursts of muscle activity.

    Args:
        x: Whole signals, (..., n_times), in microvolts. Give them unfiltered: hum and muscle are evidence.
        sfreq: The sampling rate in Hz, at least 60.
        causal: If true, a mark rests only on the two minutes or so before it. It comes 1 s late, and the first
            spell of a series has none. If false, later EEG counts too, and each spell is marked where it lies.
            Dips are then left out unless they fill a tenth of a minute, with clearly larger EEG between them.

    Returns:
        (..., n_times): 1 in a spell, 0 elsewhere, and NaN where `x` is not finite, with no gradient. Its mean over
        the last 63 s is the suppression ratio. `nn.BurstSuppression` can also stream it.

    Example:
        >>> time_s = torch.arange(120 * 125) / 125
        >>> eeg = torch.sin(2 * torch.pi * 10 * time_s) * torch.where(time_s % 10 < 4, 20, 1)
        >>> burst_suppression(eeg, 125, causal=False).mean().round(decimals=1)
        tensor(0.6000)
    """
    require_rate(sfreq)
    require_window(x, 1, "burst suppression")
    if causal:
        return burst_suppression_chunk(x, sfreq)[0]
    return _with_hindsight(x.detach().to(result_dtype(x)), sfreq)
