"""Timing two things side by side, and printing what came of it."""

import contextlib
import ctypes
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

VIRO = [sys.executable, "-m", "viro_hpc"]
_PEAK_MEMORY = (
    "import resource, subprocess, sys; "
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


class Row(NamedTuple):
    work: str
    figure: float
    target: str = ""  # such as ">= 200"
    detail: str = ""

    def __str__(self) -> str:
        verdict = ""
        if self.target:
            relation, bound = self.target.split()
            met = self.figure >= float(bound) if relation == ">=" else self.figure <= float(bound)
            verdict = f"{self.target}: {'met' if met else 'MISSED'}"
        return f"| {self.work} | {self.figure:.3g} | {verdict} | {self.detail} |"


def keep_freed_memory() -> None:
    """Stop glibc from handing large temporaries back to the system at every step.

    That would double the time of the NumPy and py-pde baselines, through no fault of their method.
    """
    if hasattr(library := ctypes.CDLL(None), "mallopt"):
        trim_threshold, mmap_threshold = -1, -3
        library.mallopt(trim_threshold, 1 << 30)
        library.mallopt(mmap_threshold, 1 << 25)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@contextlib.contextmanager
def timing_calls(owner: type, method: str) -> Iterator[list[float]]:
    """The seconds of each call of a method, within the block."""
    spent, call = [], getattr(owner, method)

    def timed(*arguments: Any) -> Any:
        start, result = time.perf_counter(), call(*arguments)
        spent.append(time.perf_counter() - start)
        return result

    with mock.patch.object(owner, method, timed):
        yield spent


def medians(repeats: int, *measures: Callable[[], float]) -> list[float]:
    """The median of each measure. They take turns, so that a busy machine slows all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def command(*words: object, env: dict[str, str] | None = None) -> tuple[float, float]:
    """The seconds that a command takes, and the peak memory (MB) of its largest process."""
    start = time.perf_counter()
    wrapped = [sys.executable, "-S", "-c", _PEAK_MEMORY, *map(str, words)]
    peak = int(subprocess.run(wrapped, check=True, stdout=subprocess.PIPE, env=env).stdout)
    return time.perf_counter() - start, peak / (1e6 if sys.platform == "darwin" else 1e3)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next((line.split(":")[1].strip() for line in lines if "model name" in line), "a CPU")
    return f"{model}, {os.cpu_count()} cores, Python {sys.version.split()[0]}"
