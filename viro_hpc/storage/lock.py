"""One job at a time in a folder, with no obstacle left by a dead one.

The system's lock ends with its process, but cluster file systems may lack it or keep it to one
node. So the holder also writes who it is into the file, and touches it regularly. Others watch for
a touch. They never compare its time with their own clock, which may be far from the disk's.
"""

import contextlib
import errno
import fcntl
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from viro_hpc.errors import InputError

_TOUCH_SECONDS = 1.0
_STALE_SECONDS = 20.0
_GLANCE_SECONDS = 4.0  # for a mere look at the folder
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


def _birth(pid: int) -> str:
    """What tells a process from a later one with its number, where the system says."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19]
    except OSError:
        return ""


def _myself() -> dict[str, Any]:
    own = {"host": socket.gethostname(), "pid": os.getpid(), "birth": _birth(os.getpid())}
    batch = (os.environ.get(f"SLURM_{name}", "") for name in ("JOB_ID", "RESTART_COUNT"))
    return own | dict(zip(("job", "turn"), batch, strict=True))


def owner_of(path: Path) -> dict[str, Any]:
    """What the holder wrote, and when it last `touched` that. Empty if there is none."""
    try:
        with path.open("rb") as file:  # on NFS, only opening it again shows a change
            owner = json.load(file) | {"touched": os.fstat(file.fileno()).st_mtime_ns}
            return dict(owner) if isinstance(owner["pid"], int) and owner["host"] else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _lives(path: Path, locked: bool | None, patience: float) -> bool:
    """Whether a job holds the folder, given how this process fared with the system's lock."""
    owner, own = owner_of(path), _myself()
    if locked is False or not owner:
        return locked is False
    if owner["host"] == own["host"]:
        birth = _birth(owner["pid"])
        return locked is None and is_alive(owner["pid"]) and owner.get("birth", birth) == birth
    if own["job"] and owner.get("job") == own["job"] and owner.get("turn") != own["turn"]:
        return False  # Slurm has ended that turn
    for _ in range(round(patience / 0.05)):
        time.sleep(0.05)
        if (now := owner_of(path)) != owner:
            return bool(now)
    return False


def is_held(path: Path) -> bool:
    """Whether a job is running under this lock."""
    try:
        with path.open("rb") as file:
            locked = _try_lock(file, fcntl.LOCK_SH)
    except OSError:
        return False
    return _lives(path, locked, _GLANCE_SECONDS)


def _in_use(path: Path) -> InputError:
    owner = owner_of(path)
    holder = f"process {owner['pid']} on {owner['host']}" if owner else "another process"
    return InputError(
        f"{path.parent} is in use by {holder}. Wait for that job, stop it, or use another "
        "output folder."
    )


@contextlib.contextmanager
def holding(path: Path, on_loss: Callable[[], None] = lambda: None) -> Iterator[str]:
    """Hold the lock, or refuse if a living job does. Gives the `token` that the file then has.

    Where there are no locks, a job on another node takes a suspended holder for a dead one. When
    that wakes, `on_loss` is called.
    """
    released, token = threading.Event(), secrets.token_hex(8)

    def touch() -> None:
        while not released.wait(_TOUCH_SECONDS):
            if owner_of(path).get("token", token) != token:
                return on_loss()
            with contextlib.suppress(OSError):
                os.utime(path)

    # The file stays afterwards: removing it would let two jobs lock two files of one name.
    with path.open("ab+", buffering=0) as file:
        start = time.monotonic()
        while _lives(path, _try_lock(file, fcntl.LOCK_EX), _STALE_SECONDS):
            if time.monotonic() - start > _DYING_SECONDS:
                raise _in_use(path)
            time.sleep(0.05)
        file.truncate(0)
        file.write(json.dumps(_myself() | {"token": token}).encode())
        os.fsync(file.fileno())
        threading.Thread(target=touch, daemon=True).start()
        try:
            yield token
        finally:
            released.set()
            if owner_of(path).get("token") == token:
                with contextlib.suppress(OSError):
                    file.truncate(0)
