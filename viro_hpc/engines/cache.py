"""Where compiled kernels are kept, and who compiles them.

Numba notices an edit only in the file of the function that it caches, and its cache has no lock.
So the folder is named for all engine sources, and one process compiles while the others wait.
Numba also trusts what it reads, so a checksum guards each kernel, and a damaged one is replaced.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("VIRO_CACHE_DIR"):
        yield Path(chosen)
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if chosen := os.environ.get(variable):
            yield Path(chosen) / "viro-hpc"
    with contextlib.suppress(RuntimeError):
        yield Path.home() / ".cache" / "viro-hpc"
    with contextlib.suppress(OSError):
        shared = Path(tempfile.gettempdir()) / f"viro-hpc-{os.getuid()}"
        shared.mkdir(mode=0o700, exist_ok=True)
        # Cached code is executed, so a folder that someone else made will not do.
        if shared.lstat().st_uid == os.getuid():
            yield shared


def _fingerprint() -> str:
    import llvmlite.binding
    import numba
    from numba.core import codegen

    # A hypervisor can hide features of a CPU, and leave it its name.
    host = llvmlite.binding.get_host_cpu_name(), codegen.get_host_cpu_features()
    wanted = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    digest = hashlib.sha256(repr((sys.version_info, numba.__version__, host, wanted)).encode())
    engines = Path(__file__).parent
    others = engines.parent / "job" / "numerics.py", engines.parent / "model" / "arithmetic.py"
    for source in [*sorted(engines.rglob("*.py")), *others]:
        digest.update(os.fsencode(f"{source} {source.stat().st_mtime}") + source.read_bytes())
    return digest.hexdigest()[:20]


@functools.cache
def folder() -> Path | None:
    """The cache folder for this code on this CPU, or None if nowhere can be written."""
    name = _fingerprint()
    for parent in _candidates():
        with contextlib.suppress(OSError):
            (parent / name).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=parent / name, buffering=0) as probe:
                probe.write(b"room?")
            return parent / name
    return None


def folder_of(digest: str) -> Path | None:
    """Each program has its own, so that two jobs never write one index."""
    place = folder()
    return place and place / digest


def _checksum(place: Path) -> bytes:
    files = sorted(place.rglob("*.nb[ic]"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest().encode()


def is_cached(digest: str) -> bool:
    """Whether a program's kernel is in the cache, and whole."""
    place = folder_of(digest)
    try:
        return place is not None and (place / "ready").read_bytes() == _checksum(place)
    except OSError:
        return False


@contextlib.contextmanager
def compiling(digest: str, announce: Callable[[], None]) -> Iterator[None]:
    """Surround the first use of a program's kernel. Once that is cached, no lock is taken."""
    place = folder_of(digest)
    with contextlib.ExitStack() as stack:
        if place and not is_cached(digest):
            with contextlib.suppress(OSError):  # some cluster file systems have no locks
                fcntl.flock(stack.enter_context((place / "lock").open("w")), fcntl.LOCK_EX)
        cached = is_cached(digest)
        if not cached:
            announce()
            for file in place.rglob("*.nb[ic]") if place else ():
                file.unlink(missing_ok=True)
        yield
        if place and not cached:
            with contextlib.suppress(OSError):
                (place / "ready").write_bytes(_checksum(place))
