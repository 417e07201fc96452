"""The two ways in which engine code is compiled.

Neither allows `fastmath`, so results are the same on every CPU. Neither allocates: without
reference counting, named tuples of arrays cost nothing to pass around.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from viro_hpc.engines import cache

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Indexing with an unsigned number spares Numba's test for a negative one.
at = np.uintp
# In Numba, int() keeps a narrow integer narrow, and every width is compiled anew.
widen = cast(Callable[[Any], int], np.int64)


def inlined(function: F) -> F:
    """A small step of a kernel, merged into its caller."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def called(function: F) -> F:
    """A rare or large step of a kernel, kept out of its caller's hot loop."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """A function that Python calls, cached on disk."""
    place = cache.folder()
    # Numba reads the folder while it decorates, so the user's own functions are not affected.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(place or "")
    try:
        return cast(F, numba.njit(cache=place is not None, nogil=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = usual
