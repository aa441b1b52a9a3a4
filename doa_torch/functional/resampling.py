"""Causal resampling by any ratio, with a Kaiser-windowed sinc."""

import math
from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_positive
from doa_torch.functional.blocks import block_size, require_window, result_dtype
from doa_torch.functional.dispatch import is_exporting, with_cpu_kernel
from doa_torch.functional.windowing import first_number, hold_last

_ZERO_CROSSINGS = 16
_KAISER_BETA = 8.0
_MAX_PHASES = 1024


class ResampleState(NamedTuple):
    history: Tensor  # the last samples, (..., n_taps - 1)
    n_seen: int


def rate_ratio(sfreq: float, new_sfreq: float) -> tuple[int, int]:
    """`down` input samples last as long as `up` output samples."""
    require_positive("sfreq", sfreq)
    require_positive("new_sfreq", new_sfreq)
    if not 1e-3 <= sfreq / new_sfreq <= 1e3:
        raise InputError(
            f"Cannot resample from {sfreq:g} to {new_sfreq:g} Hz: the limit is a factor of 1,000."
        )
    ratio = Fraction(sfreq / new_sfreq).limit_denominator(10**6)
    return ratio.denominator, ratio.numerator


def sinc_kernels(up: int, down: int) -> Tensor:
    """(n_phases, n_taps): the weights for each position of an output sample between two inputs."""
    if up == down:
        return torch.ones(1, 1, dtype=torch.float64)
    stretch = max(1.0, down / up)
    n_phases = min(up, _MAX_PHASES)
    reach = math.ceil(_ZERO_CROSSINGS * stretch)
    phases = torch.arange(n_phases, dtype=torch.float64)[:, None] / n_phases
    offsets = phases + reach - 1 - torch.arange(2 * reach)
    taper = torch.special.i0(_KAISER_BETA * (1 - (offsets / reach).square()).clamp_min(0).sqrt())
    kernels = torch.sinc(offsets / stretch) * taper
    return kernels / kernels.sum(-1, keepdim=True)


@with_cpu_kernel("signals")
def weighted_spans(x: Tensor, kernels: Tensor, firsts: Tensor, phases: Tensor) -> Tensor:
    """The samples from each of `firsts` on, weighted by the kernel of its phase."""
    n_rows = 1 if is_exporting() else math.prod(x.shape[:-1])
    spans = x.unfold(-1, kernels.shape[1], 1)
    step = max(1, block_size(x) // (kernels.shape[1] * n_rows))
    return torch.cat(
        [
            (spans[..., at, :] * kernels[phase]).sum(-1)
            for at, phase in zip(firsts.split(step), phases.split(step))
        ],
        -1,
    )


def resample_chunk(
    x: Tensor, kernels: Tensor, up: int, down: int, state: ResampleState | None = None
) -> tuple[Tensor, ResampleState]:
    require_window(x, 0, "resampling")
    n_phases, n_taps = kernels.shape
    if state is None:
        state = ResampleState(x.new_full((*x.shape[:-1], n_taps - 1), torch.nan, dtype=torch.float64), 0)
    n_seen = state.n_seen + x.shape[-1]
    start = -(-state.n_seen * up // down)
    stop = -(-n_seen * up // down)
    if up == down or not x.numel():
        shape = (*x.shape[:-1], stop - start)
        return x.to(result_dtype(x)).reshape(shape), ResampleState(state.history, n_seen)

    joined = torch.cat([state.history, x.double()], -1)
    joined = hold_last(joined, first_number(joined))
    positions = torch.arange(start, stop, device=x.device) * down
    latest = positions // up - state.n_seen
    phases = positions % up * n_phases // up
    output = weighted_spans(joined, kernels, latest, phases).where(x[..., latest].isfinite(), torch.nan)
    return output.to(result_dtype(x)), ResampleState(joined[..., 1 - n_taps :].clone(), n_seen)


def resample(x: Tensor, sfreq: float, new_sfreq: float) -> Tensor:
    """Resample causally: (..., n_times) -> (..., ceil(n_times * new_sfreq / sfreq)).

    The signal is delayed by 16 samples of the lower rate. A NaN stays a NaN and does not spread.

    Args:
        x: The signal, (..., n_times), in any unit.
        sfreq: The sampling rate in Hz.
        new_sfreq: The rate of the result, in Hz.

    Example:
        >>> resample(torch.ones(8), 250, 125)
        tensor([1., 1., 1., 1.])
    """
    up, down = rate_ratio(sfreq, new_sfreq)
    return resample_chunk(x, sinc_kernels(up, down).to(x.device), up, down)[0]
