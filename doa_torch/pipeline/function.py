"""A user's function as a feature layer, whether it takes a batch of windows or one window at a time."""

import warnings
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from doa_torch.errors import InputError
from doa_torch.functional.dispatch import is_exporting

_PROBE_SHAPE = (5, 3)  # windows and regions


class _Takes(Enum):
    TENSORS = auto()  # a batch, on any device
    CPU_TENSORS = auto()  # a batch, which it hands to NumPy
    ONE_ARRAY = auto()  # one window


def _cause(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:160]}"


class Function(Module):
    """(..., n_times) -> (...) or (..., n_values).

    The first call tries the function on noise. If it measures each window of a batch by itself, it gets batches as
    tensors. Otherwise it gets one window at a time, as a float64 array.

    Args:
        function: What measures windows.
        keywords: Its further arguments.
    """

    def __init__(self, function: Callable[..., Any], keywords: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.function = function
        self.keywords = keywords or {}
        self._name = getattr(function, "__name__", type(function).__name__)
        self._takes: _Takes | None = None
        self._value_shape: tuple[int, ...] = ()  # of one window, where it takes one at a time

    def forward(self, x: Tensor) -> Tensor:
        if self._takes is None:
            # Its warnings would speak of noise that the user never gave.
            with warnings.catch_warnings(action="ignore"):
                self._takes = self._find_what_it_takes(x)
        if self._takes is _Takes.TENSORS:
            return self._of_batch(x)
        if is_exporting():
            raise InputError(
                f"The feature {self._name} runs in NumPy, which cannot be exported. Write it in torch."
            )
        if self._takes is _Takes.CPU_TENSORS:
            return self._of_batch(x.detach().cpu()).to(x.device)
        return self._of_each_window(x)

    def _of_batch(self, x: Tensor) -> Tensor:
        return torch.as_tensor(self.function(x, **self.keywords), device=x.device)

    def _of_window(self, window: np.ndarray) -> np.ndarray:
        result = self.function(window.astype(np.float64), **self.keywords)  # a copy, which it may change
        values = np.asarray(result)
        if values.dtype.kind not in "biuf" or not values.size:
            raise TypeError(f"it must return a real number or several, not {result!r}")
        return values

    def _find_what_it_takes(self, x: Tensor) -> _Takes:
        generator = torch.Generator().manual_seed(0)
        noise = 20 * torch.randn(*_PROBE_SHAPE, x.shape[-1], generator=generator, device="cpu").to(x.dtype)
        try:
            self._value_shape = self._of_window(noise[0, 0].double().numpy()).shape
            window_error = None
        except Exception as error:  # the user's code can fail in any way
            window_error = error
        try:
            gives_tensors = isinstance(self.function(noise.clone(), **self.keywords), Tensor)
            if window_error or self._keeps_windows_apart(noise):
                return _Takes.TENSORS if gives_tensors else _Takes.CPU_TENSORS
        except Exception as error:
            if window_error and x.is_cpu:
                raise InputError(
                    f"{self._name} fails on one window as an array ({_cause(window_error)}), and on a batch as a "
                    f"tensor ({_cause(error)}). It must take either."
                ) from error
        # Off the CPU, a function may have failed only because it holds tensors of that device.
        return _Takes.TENSORS if window_error else _Takes.ONE_ARRAY

    def _keeps_windows_apart(self, noise: Tensor) -> bool:
        """Whether a window's result stays the same among other windows.

        A function written for one window may run on a batch too, and take a mean or a limit from all of it.
        """
        among_others = 3 * noise.flip(-1) + 50
        among_others[2, 1] = noise[2, 1]
        values = self._of_batch(noise.clone()).double()
        if values.shape[:2] != _PROBE_SHAPE:
            return False
        return torch.allclose(values[2, 1], self._of_batch(among_others)[2, 1].double(), equal_nan=True)

    def _of_each_window(self, x: Tensor) -> Tensor:
        windows = x.detach().cpu().reshape(-1, x.shape[-1]).numpy()
        values = np.full((len(windows), *self._value_shape), np.nan)
        with np.errstate(all="ignore"):
            for number in np.flatnonzero(np.isfinite(windows).all(-1)):
                values[number] = self._measure(windows[number])
        values[np.isinf(values)] = np.nan
        return torch.from_numpy(values).to(x).reshape((*x.shape[:-1], *self._value_shape))

    def _measure(self, window: np.ndarray) -> np.ndarray | float:
        try:
            values = self._of_window(window)
            if values.shape != self._value_shape:
                raise ValueError(
                    f"its result has shape {values.shape} here, and {self._value_shape} elsewhere"
                )
        except Exception as error:
            if window.min() == window.max():  # most recordings have flat spells, and few measures expect them
                return np.nan
            raise InputError(
                f"The feature {self._name} fails on a window ({_cause(error)}). Let it return NaN there."
            ) from error
        return values
