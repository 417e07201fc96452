"""Notes for the batch script on how its turn went. The status that srun gives does not say."""

import contextlib
import functools
import os
from pathlib import Path


@functools.cache
def note(name: str) -> None:
    """Leave an empty file where the script looks, if there is a script."""
    if folder := os.environ.get("VIRO_TURN"):
        with contextlib.suppress(OSError):
            os.close(os.open(Path(folder) / name, os.O_CREAT, 0o666))


def note_status(status: int) -> None:
    note(f"status-{status}")
