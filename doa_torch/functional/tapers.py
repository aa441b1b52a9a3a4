"""Slepian's tapers: the windows that keep the most power within a band."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import torch
from torch import Tensor

_LEAST_CONCENTRATION = 0.9  # a taper that keeps less of its power in the band is left out
_SPARE_VECTORS = 32  # beyond the wanted ones, concentrations fall to rounding error within so many


def _concentrate(vectors: Tensor, half_width: float) -> Tensor:
    """Each row with an ideal low-pass applied. `half_width` is in cycles per sample."""
    size = vectors.shape[-1]
    lags = torch.arange(2 * size, dtype=vectors.dtype, device=vectors.device)
    response = 2 * half_width * torch.sinc(2 * half_width * lags.minimum(2 * size - lags))
    return torch.fft.irfft(torch.fft.rfft(vectors, 2 * size) * torch.fft.rfft(response))[:, :size]


def _sequences(size: int, half_width: float, count: int) -> Tensor:
    """(count, size): the leading eigenvectors of Slepian's tridiagonal matrix (Slepian 1978).

    torch has no solver for such a matrix, and a dense one would take the cube of `size`. But the vectors lie among the
    few that pass the low-pass, so the problem is solved within those.
    """
    times = torch.arange(size, dtype=torch.float64, device="cpu")
    orders = times[: count + _SPARE_VECTORS, None]
    basis = torch.cos(math.pi / size * orders * (times + 0.5))
    for _ in range(2):
        basis = torch.linalg.qr(_concentrate(basis, half_width).T).Q.T
    beside_diagonal = times[1:] * (size - times[1:]) / 2
    product = basis * ((size - 1) / 2 - times).square() * math.cos(2 * math.pi * half_width)
    product[:, 1:] += basis[:, :-1] * beside_diagonal
    product[:, :-1] += basis[:, 1:] * beside_diagonal
    mixtures = torch.linalg.eigh(product @ basis.T).eigenvectors
    return mixtures.flip(1)[:, :count].T @ basis


def _weighted_tapers(n_times: int, time_bandwidth: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    # Like MNE, take the periodic form: one sample longer, and then cut short.
    half_width = time_bandwidth / 2 / (n_times + 1)
    sequences = _sequences(n_times + 1, half_width, int(time_bandwidth))
    concentrations = (sequences * _concentrate(sequences, half_width)).sum(-1)
    n_kept = max(1, int((concentrations > _LEAST_CONCENTRATION).sum()))
    weights = concentrations[:n_kept] / concentrations[:n_kept].sum()
    return (sequences[:n_kept, :-1] * weights.sqrt()[:, None]).to(device, dtype).contiguous()


@lru_cache(maxsize=8)
def _kept_tapers(n_times: int, time_bandwidth: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    # Tracing, faking and inference mode belong to a thread. In a new one the result is a plain constant.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_weighted_tapers, n_times, time_bandwidth, dtype, device).result()


def _padded_tapers(like: Tensor, time_bandwidth: float) -> Tensor:
    """A compiler must know the shape beforehand, so the tapers that are left out are zeros here."""
    kept = _kept_tapers(like.shape[-1], time_bandwidth, like.dtype, like.device)
    return torch.cat([kept, kept.new_zeros(int(time_bandwidth) - len(kept), like.shape[-1])])


def _fake_tapers(like: Tensor, time_bandwidth: float) -> Tensor:
    return like.new_empty(int(time_bandwidth), like.shape[-1])


torch.library.define("doa_torch::slepian_tapers", "(Tensor like, float time_bandwidth) -> Tensor")
torch.library.impl("doa_torch::slepian_tapers", "default", _padded_tapers)
torch.library.register_fake("doa_torch::slepian_tapers", _fake_tapers)


def slepian_tapers(like: Tensor, time_bandwidth: float) -> Tensor:
    """(n_tapers, n_times) for windows such as `like`, each scaled by the root of its weight in the spectrum.

    `time_bandwidth` is the window's length in seconds times the whole bandwidth in Hz.
    """
    if torch.compiler.is_dynamo_compiling():
        return torch.ops.doa_torch.slepian_tapers(like.detach(), time_bandwidth)
    return _kept_tapers(int(like.shape[-1]), float(time_bandwidth), like.dtype, like.device)
