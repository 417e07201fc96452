"""Simulating in another process: with an earlier release, for another CPU, or with no cache."""

import atexit
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
FORMAT_1 = "9698a76"  # the release whose kernels were written by hand for the paper's model
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+fma,+lzcnt,+popcnt,+sse4.1,+sse4.2",
}
# Earlier releases run this too, so it names no inner module.
_SERVE = """
import ast, sys, time, warnings
import numba, xarray, viro_hpc.api
warnings.simplefilter("ignore")
for line in sys.stdin:
    start = time.perf_counter()
    viro_hpc.simulate(**ast.literal_eval(line))
    print(time.perf_counter() - start, flush=True)
"""


def scratch() -> Path:
    """A folder that lasts as long as this process."""
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    return Path(folder.name)


@functools.cache
def release(commit: str) -> dict[str, str]:
    """The environment in which Python imports a commit of this repository."""
    folder = scratch()
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    for name in ("jobs", "slurm"):
        (folder / name).rename(folder / "viro_hpc" / name)
    paths = os.pathsep.join(map(str, (folder, folder / "analysis")))
    return {"PYTHONPATH": paths, "VIRO_CACHE_DIR": str(folder / "cache")}


class Simulator:
    """A process that waits for settings, simulates them, and says how long that took."""

    def __init__(self, environment: dict[str, str] | None = None) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _SERVE],
            env=os.environ | (environment or {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def seconds(self, given: dict) -> float:
        print(repr(given), file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())

    def timing(self, given: dict):
        """A measure for `medians`, with the compiling done."""
        self.seconds(given | {"t_end": 0})
        return lambda: self.seconds(given)

    def __enter__(self) -> "Simulator":
        return self

    def __exit__(self, *error: object) -> None:
        self._process.communicate()
