"""How kernels are compiled and cached. They are serial, and release the GIL."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from doa_torch.kernels.cpu.numba_internals import cache_on_disk, compiler_lock, without_reference_counts
from doa_torch.kernels.loading import hold_while_forking

if lock := compiler_lock():
    hold_while_forking(lock)
# Numba imports more when it first meets an array, outside any lock. Here a fork waits for that too.
numba.typeof(np.zeros(1))


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    cache_on_disk(compiled)
    return compiled


def reordering_kernel(function: Callable[..., Any]) -> Any:
    """One whose sums may run in any order, and so in vectors. NaN and infinities keep their meaning."""
    return kernel(function, fastmath={"reassoc", "contract"})


def helper(function: Callable[..., Any]) -> Any:
    """A part of other kernels, which allocates nothing. Counting references to arrays would cost more than its work."""
    return numba.njit(nogil=True, error_model="numpy", forceinline=True, **without_reference_counts())(
        function
    )


@intrinsic
def borrowed(_: Any, array: Any) -> Any:
    """An argument whose views count no references, over which threads would otherwise contend."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        owner = context.data_model_manager[array].get_field_position("meminfo")
        return builder.insert_value(values[0], values[0].type.elements[owner](None), owner)

    return array(array), generate
