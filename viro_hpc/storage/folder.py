"""An output folder: where each file goes, and the job that it belongs to."""

import contextlib
import json
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.job.document import read_job
from viro_hpc.job.growth import conflicts
from viro_hpc.job.plan import Job
from viro_hpc.model.names import file_stem
from viro_hpc.storage.files import reading, replacing
from viro_hpc.storage.version import FORMAT_VERSION, require_known

_WORKING_FILE = re.compile(r"(\d{4,})-(shared|rank\d+)-(runs\d+|state-[ab])\.h5")


def stored_document(path: Path) -> dict[str, Any]:
    """The resolved job that a result file holds."""
    try:
        with reading(path) as file:
            require_known(int(file.attrs["format_version"].item()), path)
            return dict(json.loads(file.attrs["job"]))
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError):
        raise InputError(f"{path} is damaged, or is not a viro-hpc result. Move it away.") from None


def _checksum(document: str) -> int:
    return zlib.crc32(document.encode())


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def work(self) -> Path:
        return self.path / "checkpoints"

    @property
    def lock(self) -> Path:
        return self.path / ".viro-lock"

    @property
    def progress(self) -> Path:
        return self.work / "progress.json"

    @property
    def snapshots(self) -> Path:
        """Where the analysis of an unfinished job keeps its incomplete result files."""
        return self.path / "partial"

    @property
    def failures(self) -> Path:
        """Where the last states of some failed runs are kept."""
        return self.path / "failed"

    def failure(self, point_key: int, seed: int) -> Path:
        return self.failures / f"{point_key:016x}-{seed}.h5"

    def clear_failures(self) -> None:
        for path in self.failures.glob("*.h5"):
            if re.fullmatch(r"[0-9a-f]{16}-\d+", path.stem):
                path.unlink()

    @property
    def _manifests(self) -> tuple[Path, Path]:
        """Two copies, since the working files mean nothing without one."""
        return self.path / "viro-job.json", self.work / "viro-job.json"

    def result(self, experiment: str) -> Path:
        return self.path / f"{file_stem(experiment)}.nc"

    def working_files(self) -> list[Path]:
        return sorted(path for path in self.work.glob("*.h5") if _WORKING_FILE.fullmatch(path.name))

    def next_launch(self) -> int:
        return 1 + max((int(path.name.split("-")[0]) for path in self.working_files()), default=0)

    def _manifest(self) -> Job | None:
        for path in self._manifests:
            try:
                manifest = json.loads(path.read_bytes())
                version, document = int(manifest["format_version"]), manifest["job"]
            except (OSError, ValueError, KeyError, TypeError):
                continue
            require_known(version, path)
            if manifest.get("checksum") == _checksum(json.dumps(document)):
                return read_job(document, checked=False)
        if self.working_files():
            raise InputError(
                f"{self._manifests[0]} is missing or damaged, so the checkpoints beside it cannot "
                "be trusted. Restore it, or use another output folder."
            )
        return None

    def job(self) -> Job:
        """The job of this folder, from its manifest or else from its result files."""
        if job := self._manifest():
            return job
        found = [read_job(stored_document(path), checked=False) for path in self.path.glob("*.nc")]
        if not found:
            raise InputError(f"{self.path} holds no job. Give the folder that `viro run -o` wrote.")
        return max(found, key=lambda job: (len(job.experiments), job.experiments[0].most_runs))

    def require_compatible(self, job: Job) -> None:
        """Refuse a job unless it is this folder's job, or only adds runs to it."""
        if (self.path / "viro-search.json").exists():
            raise InputError(
                f"{self.path} holds a fit or an optimisation. Use another output folder."
            )
        earlier = []
        if (manifest := self._manifest()) and (
            self.working_files() or any(self.result(e.name).exists() for e in manifest.experiments)
        ):
            earlier.append(manifest)
        for name in (experiment.name for experiment in job.experiments):
            if self.result(name).exists():
                earlier.append(self.job_in_result(name))
        for old in earlier:
            if differences := conflicts(old, job):
                raise InputError(
                    f"{self.path} holds a different job: {'; '.join(differences[:8])}. Only more "
                    "seeds, sweep values or experiments can be added. Use another output folder."
                )

    def job_in_result(self, name: str) -> Job:
        """One experiment as its result file has it, without the tables that may name others."""
        document = stored_document(self.result(name))
        if name not in document["experiment"]:
            raise InputError(f"{self.result(name)} belongs to another experiment. Move it away.")
        own = {"title": document["title"], "experiment": {name: document["experiment"][name]}}
        return read_job(own, checked=False)

    def adopt(self, job: Job) -> None:
        """Make this the folder of a job. The caller holds the lock."""
        self.work.mkdir(exist_ok=True)
        for draft in (*self.path.glob(".*.draft"), *self.work.glob(".*.draft")):
            draft.unlink(missing_ok=True)
        document = json.dumps(job.document())
        text = f'{{"format_version": {FORMAT_VERSION}, "checksum": {_checksum(document)}, '
        text += f'"job": {document}}}'
        for path in self._manifests:
            with replacing(path) as draft:
                draft.write_text(text)
        self.progress.unlink(missing_ok=True)

    def clear_work(self, keep: Collection[str]) -> None:
        """Remove the working files, other than those named."""
        for path in self.working_files():
            if path.name not in keep:
                path.unlink()

    def tidy(self, job: Job) -> None:
        """Remove what a finished job has no more use for."""
        leftovers = [self.snapshots / self.result(each.name).name for each in job.experiments]
        leftovers += [self.progress] + ([self._manifests[1]] if not self.working_files() else [])
        for path in leftovers:
            path.unlink(missing_ok=True)
        for folder in (self.work, self.snapshots, self.failures):
            with contextlib.suppress(OSError):
                folder.rmdir()
