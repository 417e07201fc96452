"""One job at a time in a folder, with no obstacle left by a dead one.

The system's lock ends with its process, but cluster file systems may lack it or keep it to one
node. So the holder also writes its host and process into the file, and touches it regularly.
"""

import contextlib
import errno
import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from viro_hpc.errors import InputError

_TOUCH_SECONDS = 2.0
_STALE_SECONDS = 20.0
_DYING_SECONDS = 3.0  # how long the ranks of a killed job may outlive their launcher


def _try_lock(file: IO[bytes], mode: int) -> bool | None:
    """None where the file system has no locks."""
    try:
        fcntl.flock(file, mode | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def is_alive(pid: int) -> bool:
    """Whether this machine has such a process."""
    try:
        os.kill(pid, 0)
    except OSError as error:
        return error.errno == errno.EPERM
    return True


def _holder(path: Path, locked: bool | None) -> str | None:
    """Who seems to hold the folder, given how this process fared with the system's lock."""
    try:
        owner = json.loads(path.read_bytes())
        host, pid = owner["host"], int(owner["pid"])
        fresh = time.time() - path.stat().st_mtime < _STALE_SECONDS
    except (OSError, ValueError, KeyError, TypeError):
        return "another process" if locked is False else None
    elsewhere = host != socket.gethostname()
    if locked is False or (fresh and (elsewhere or (locked is None and is_alive(pid)))):
        return f"process {pid} on {host}"
    return None


def is_held(path: Path) -> bool:
    """Whether a job is running under this lock."""
    try:
        with path.open("rb") as file:
            return _holder(path, _try_lock(file, fcntl.LOCK_SH)) is not None
    except OSError:
        return False


def _acquire(file: IO[bytes], path: Path) -> None:
    start, touched = time.monotonic(), path.stat().st_mtime
    while True:
        locked = _try_lock(file, fcntl.LOCK_EX)
        holder = _holder(path, locked)
        if holder is None:
            return
        waited = time.monotonic() - start
        alive = locked is False or path.stat().st_mtime != touched
        if alive and waited > _DYING_SECONDS:
            raise InputError(
                f"{path.parent} is in use by {holder}. Wait for that job, stop it, or use another "
                "output folder."
            )
        if waited > _STALE_SECONDS + _DYING_SECONDS:  # a dead holder whose clock was ahead
            return
        time.sleep(0.05)


@contextlib.contextmanager
def holding(path: Path) -> Iterator[None]:
    """Hold the lock, or refuse if a living job does."""
    released = threading.Event()

    def touch() -> None:
        while not released.wait(_TOUCH_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    # The file stays afterwards: removing it would let two jobs lock two files of one name.
    with path.open("ab+", buffering=0) as file:
        _acquire(file, path)
        file.truncate(0)
        file.write(json.dumps({"host": socket.gethostname(), "pid": os.getpid()}).encode())
        threading.Thread(target=touch, daemon=True).start()
        try:
            yield
        finally:
            released.set()
            with contextlib.suppress(OSError):
                file.truncate(0)
