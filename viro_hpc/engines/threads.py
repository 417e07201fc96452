"""The threads of one run. Each calls the same kernel, and they meet at barriers within it."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.lanes import I32, I64, Array, Value, call, code, convert
from viro_hpc.engines.layout import zeros
from viro_hpc.engines.staging import Variable, repeat, staged, when

# Places in the barrier, each on a cache line of its own.
_ARRIVED, _ROUND, _ABANDONED = 0, 16, 32
_SPINS = 2000  # then the thread that is waited for may need this one's core


class Crew(NamedTuple):
    """One thread's view of them all."""

    thread: Any
    threads: Any
    barrier: NDArray[np.int64]


def _read(barrier: Array, place: int) -> Value:
    return Value(code().load_atomic(barrier.pointer(place), "acquire", 8))


def exchange(array: Array, index: Any, value: Any, how: str = "xchg") -> Value:
    """Replace an element, or "add" to it, in one step. Gives what it was."""
    return Value(code().atomic_rmw(how, array.pointer(index), convert(value, I64).ir, "acq_rel"))


@staged(bool)
def arrives_last(crew: Any) -> Value:
    """Whether this thread is the last. The others wait here until it calls `release`."""
    last = Variable(True)
    with when(crew.threads > 1):
        barrier, spins = crew.barrier, Variable(0)
        before = _read(barrier, _ROUND)
        last.value = exchange(barrier, _ARRIVED, 1, "add") == crew.threads - 1
        waiting = ~last.value
        for _ in repeat(
            lambda: waiting & (_read(barrier, _ROUND) == before) & (_read(barrier, _ABANDONED) == 0)
        ):
            spins.value += 1
            with when(spins.value > _SPINS):
                call("sched_yield", I32)
    return last.value


@staged()
def release(crew: Any) -> None:
    with when(crew.threads > 1):
        crew.barrier[_ARRIVED] = 0
        exchange(crew.barrier, _ROUND, 1, "add")


@staged(bool)
def meet(crew: Any) -> Value:
    """Wait for every thread. False if the call was abandoned, and the kernel must return."""
    with when(arrives_last(crew)):
        release(crew)
    return _read(crew.barrier, _ABANDONED) == 0


@functools.cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, "viro-kernel")


class Threads:
    def __init__(self, count: int) -> None:
        self._barrier = zeros(np.int64, 48)
        self._crews = [Crew(thread, count, self._barrier) for thread in range(count)]

    def call(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """What a kernel gives on this thread, once it has run on all. Its Crew comes last."""
        own, *others = self._crews
        if not others:
            return kernel(*arguments, own)
        try:
            helping = [_pool(len(others)).submit(kernel, *arguments, crew) for crew in others]
            result = kernel(*arguments, own)
        except BaseException:  # such as Ctrl-C between two starts: the others would wait for ever
            self._barrier[_ABANDONED] = 1
            raise
        for each in helping:
            each.result()
        return result
