"""The ways in which engine code is compiled.

None allows `fastmath`, so results are the same on every CPU. None allocates: without
reference counting, named tuples of arrays cost nothing to pass around.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from viro_hpc.engines import cache
from viro_hpc.engines.staging import Known

F = TypeVar("F", bound=Callable[..., Any])
OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# In Numba, int() keeps a narrow integer narrow, and every width is compiled anew.
widen = cast(Callable[[Any], int], np.int64)


def inlined(function: F) -> F:
    """A small step of a kernel, merged into its caller."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **OPTIONS)(function))


def called(function: F) -> F:
    """A rare or large step of a kernel, kept out of its caller's hot loop."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **OPTIONS)(function))


@functools.cache
def compiled(function: Callable[..., Any], program: Any) -> Callable[..., Any]:
    """A kernel that Python calls, with a program as its first argument, cached on disk."""
    known = Known(program)
    place = cache.folder_of(known.digest)
    # Numba reads the folder while it decorates, so the user's own functions are not affected.
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(place or "")
    try:
        kernel = numba.njit(cache=place is not None, nogil=True, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual
    return functools.partial(kernel, known)
