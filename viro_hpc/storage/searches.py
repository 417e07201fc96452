"""The folder of a fit or an optimisation: its job, and a log of all that it has worked out."""

import contextlib
import json
import os
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.job.document import read_job
from viro_hpc.job.optimise import threshold_of
from viro_hpc.job.plan import Job
from viro_hpc.storage.files import replacing
from viro_hpc.storage.version import FORMAT_VERSION, require_known

_SYNC_SECONDS = 5.0


@dataclass(frozen=True)
class SearchFolder:
    path: Path

    @property
    def manifest(self) -> Path:
        return self.path / "viro-search.json"

    @property
    def logs(self) -> Path:
        return self.path / "search"

    @property
    def progress(self) -> Path:
        return self.logs / "progress.json"

    def _document(self) -> dict[str, Any]:
        try:
            stored = json.loads(self.manifest.read_bytes())
            version, document = int(stored["format_version"]), dict(stored["job"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.manifest} is missing or damaged. Use another output folder."
            ) from None
        require_known(version, self.manifest)
        return document

    def job(self) -> Job:
        return read_job(self._document())

    def require_compatible(self, job: Job) -> None:
        if (self.path / "viro-job.json").exists():
            raise InputError(f"{self.path} holds the runs of a job. Use another output folder.")
        if any(self.logs.glob("*.log")):
            old, new = self._document(), json.loads(json.dumps(job.document()))
            for each in (old, new):
                each |= {"title": "", "report": threshold_of(each)}
            if changed := [key for key in {*old, *new} if old.get(key) != new.get(key)]:
                raise InputError(
                    f"{self.path} holds a different search: its [{min(changed)}] differs. "
                    "Use another output folder."
                )

    def adopt(self, job: Job) -> None:
        self.logs.mkdir(exist_ok=True)
        with replacing(self.manifest) as draft:
            draft.write_text(json.dumps({"format_version": FORMAT_VERSION, "job": job.document()}))

    def known(self) -> dict[str, Any]:
        """Every entry of every log. A torn line is left out, and so is worked out again."""
        found = {}
        for path in self.logs.glob("*.log"):
            for line in path.read_bytes().splitlines():
                if line[:8] == b"%08x" % zlib.crc32(line[9:]):
                    with contextlib.suppress(ValueError):
                        key, found[key] = json.loads(line[9:])
        return found


class Log:
    """One rank's entries, a line each: a checksum, and a key and its value as JSON."""

    def __init__(self, folder: SearchFolder, rank: int) -> None:
        self._path, self._synced = folder.logs / f"rank{rank}.log", time.monotonic()
        self._file: Any = None

    def add(self, key: str, value: Any) -> None:
        if self._file is None:
            self._file = self._path.open("ab")
            self._file.write(b"\n")  # the last launch may have ended within a line
        entry = json.dumps([key, value]).encode()
        self._file.write(b"%08x %b\n" % (zlib.crc32(entry), entry))
        self._file.flush()
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
