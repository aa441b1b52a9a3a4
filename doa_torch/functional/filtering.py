"""Recursive filters.

In their definition the signal is cut into blocks. Inside a block the filter is one matrix product. Between blocks
only the filter's state is handed on, and that recurrence is solved in log(n_blocks) doublings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.functional.blocks import by_blocks, require_window, result_dtype
from doa_torch.functional.dispatch import with_cpu_kernel
from doa_torch.functional.filter_design import Section, design_sections, slowest_decay
from doa_torch.functional.windowing import first_number, hold_last

_BLOCK = 64


class BlockFilter(NamedTuple):
    """A filter as float64 matrices that multiply row vectors."""

    input_to_output: Tensor  # (block, block)
    state_to_output: Tensor  # (n_states, block)
    input_to_state: Tensor  # (block, n_states)
    steps: Tensor  # (block + 1, n_states, n_states): the state after 0, 1, ... samples
    leaps: Tensor  # (n_doublings, n_states, n_states): the state after 1, 2, 4, ... blocks
    dc_gain: Tensor
    sections: Tensor  # (n_sections, 6): the same recurrence for a kernel, which goes sample by sample


def _rotation(section: Section) -> tuple[float, ...]:
    """A section as state' = [[centre, upper], [lower, centre]] state + [x, 0], and y = direct x + [one, other] state.

    The powers of the usual companion matrix lose digits when poles lie near 1, and these do not.
    """
    b0, b1, b2, a1, a2 = section
    centre = -a1 / 2
    gap = a2 - a1 * a1 / 4
    turn = math.sqrt(abs(gap)) or 1.0
    return centre, -gap / turn, turn, b0, b1 - b0 * a1, (b2 - b0 * a2 + centre * (b1 - b0 * a1)) / turn


def _state_space(sections: Sequence[Section]) -> tuple[Tensor, Tensor, Tensor, float]:
    """The cascade as state' = A state + B x, y = C state + D x."""
    size = max(1, 2 * len(sections))
    a = torch.zeros(size, size).double()
    b = torch.zeros(size).double()
    c = torch.zeros(size).double()
    d = 1.0
    for k, (centre, upper, lower, direct, one, other) in enumerate(map(_rotation, sections)):
        i = 2 * k
        a[i : i + 2, i : i + 2] = a.new_tensor([[centre, upper], [lower, centre]])
        a[i, :i] = c[:i]
        b[i] = d
        c = direct * c
        d = direct * d
        c[i] = one
        c[i + 1] = other
    return a, b, c, d


def block_filter(sections: Sequence[Section]) -> BlockFilter:
    a, b, c, d = _state_space(sections)
    powers = [torch.eye(len(a), dtype=torch.float64)]
    for _ in range(_BLOCK):
        powers.append(a @ powers[-1])
    steps = torch.stack(powers)
    response = torch.cat([a.new_tensor([d]), (steps[:-2] @ b) @ c])
    lags = torch.arange(_BLOCK) - torch.arange(_BLOCK)[:, None]

    leaps = [steps[-1]]
    memory = 80 / -math.log(slowest_decay(sections))  # samples until a transient is below rounding
    while _BLOCK * 2 ** len(leaps) < memory:
        leaps.append(leaps[-1] @ leaps[-1])
    matrices = (
        response[lags.clamp_min(0)] * (lags >= 0),
        (c @ steps[:-1]).T,
        (steps[:-1] @ b).flip(0),
        steps.mT,
        torch.stack(leaps).mT,
        a.new_tensor([math.prod(sum(s[:3]) / (1 + s[3] + s[4]) for s in sections)]),
        a.new_tensor([_rotation(section) for section in sections]).view(-1, 6),
    )
    # Subnormal numbers would slow a CPU down a hundredfold.
    return BlockFilter(*(m.where(m.abs() > 1e-100, 0).contiguous() for m in matrices))


def _recurse(rows: Tensor, matrices: BlockFilter, state: Tensor) -> tuple[Tensor, Tensor]:
    n_times = rows.shape[-1]
    n_whole, rest = divmod(n_times, _BLOCK)
    blocks = pad(rows, (0, _BLOCK - rest)).unflatten(-1, (n_whole + 1, _BLOCK))
    states = torch.cat([state[:, None], (blocks @ matrices.input_to_state)[:, :-1]], 1)
    for doubling, leap in enumerate(matrices.leaps):
        shift = 2**doubling
        if shift <= n_whole:
            states = states + pad(states @ leap, (0, 0, shift, -shift))
    output = blocks @ matrices.input_to_output + states @ matrices.state_to_output
    final = (
        states[:, -1] @ matrices.steps[rest] + blocks[:, -1, :rest] @ matrices.input_to_state[_BLOCK - rest :]
    )
    return output.flatten(1)[:, :n_times], final


def filter_chunk(x: Tensor, matrices: BlockFilter, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Filter (..., n_times) causally. The state is (..., 2 + n_states): level, last sample, filter memory.

    The filter starts as if the first sample had always been there, so an offset causes no transient.
    Through a gap it is fed the last known sample, and its output is NaN.
    """
    require_window(x, 0, "a filter")
    if state is None:
        memory = x.new_zeros((*x.shape[:-1], matrices.steps.shape[-1]), dtype=torch.float64)
        state = pad(memory, (2, 0), value=torch.nan)
    return filtered(x, matrices, state) if x.numel() else (x.to(result_dtype(x)), state)


@with_cpu_kernel("signals")
def filtered(x: Tensor, matrices: BlockFilter, state: Tensor) -> tuple[Tensor, Tensor]:
    rows = x.reshape(-1, x.shape[-1]).double()
    flat_state = state.reshape(-1, state.shape[-1])
    level = flat_state[:, :1]
    last = flat_state[:, 1:2]
    level = level.where(level.isfinite(), first_number(rows))
    held = hold_last(rows, last.where(last.isfinite(), level))
    output, memory = _recurse((held - level).nan_to_num(), matrices, flat_state[:, 2:])
    output = (output + matrices.dc_gain * level).where(rows.isfinite(), torch.nan)
    new_state = torch.cat([level, held[:, -1:], memory], -1).view(state.shape)
    return output.to(result_dtype(x)).reshape(x.shape), new_state


def filter_whole(x: Tensor, matrices: BlockFilter, causal: bool) -> Tensor:
    require_window(x, 1, "a filter")

    def op(rows: Tensor) -> Tensor:
        forward = filter_chunk(rows, matrices)[0]
        return forward if causal else filter_chunk(forward.flip(-1), matrices)[0].flip(-1)

    return by_blocks(op, x, 4 * x.shape[-1])


def band_filter(
    x: Tensor,
    sfreq: float,
    low: float | None = None,
    high: float | None = None,
    *,
    stop: bool = False,
    notch: Sequence[float] = (),
    order: int = 4,
    causal: bool = True,
) -> Tensor:
    """A Butterworth filter that passes or removes a band: (..., n_times) -> the same shape and unit.

    A band that reaches past Nyquist is clipped, with a notice. A NaN stays a NaN and does not spread.
    This designs the filter on every call. `nn.BandFilter` does so once, compiles, and can stream.

    Args:
        x: The signal, (..., n_times), in any unit.
        sfreq: The sampling rate in Hz.
        low: The lower edge in Hz, or None for a low-pass.
        high: The upper edge in Hz, or None for a high-pass.
        stop: Whether the band is removed instead of passed.
        notch: Frequencies in Hz, each removed with a notch 2 Hz wide.
        order: The order of the Butterworth filter, from 1 to 16.
        causal: Whether it filters forward only. Forward and backward cancels the phase and squares the magnitude.

    Example:
        >>> band_filter(torch.full((3,), 100.0), 125, low=0.5)
        tensor([0., 0., 0.])
    """
    matrices = block_filter(design_sections(sfreq, low, high, stop, notch, order))
    return filter_whole(x, BlockFilter(*(matrix.to(x.device) for matrix in matrices)), causal)
