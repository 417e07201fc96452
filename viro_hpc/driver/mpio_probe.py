"""Whether parallel HDF5 can write in a folder. A build for MPI proves nothing about the disk.

Other processes make the attempt, as MPI-IO may abort or hang where it fails.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

from viro_hpc.driver import mpi
from viro_hpc.driver.stop import AwakeClock, Stop
from viro_hpc.errors import printable

_SECONDS = 60.0


class Probe:
    """It starts at once, and works while the caller does something else."""

    def __init__(self, folder: Path, library: mpi.Library) -> None:
        self._scratch, mpiexec = folder / ".viro-probe", mpi.find_mpiexec()
        self._scratch.mkdir(exist_ok=True)
        command, environment = mpi.local_command(mpiexec or "", library, 2)
        with (self._scratch / "log").open("w") as log:
            self._process = subprocess.Popen(
                [*command[0 if mpiexec else -2 :], "-m", __name__, self._scratch],
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def failure(self, stop: Stop) -> str | None:
        """Why the write did not work, if it did not."""
        clock = AwakeClock()
        while self._process.poll() is None:
            if clock() > _SECONDS or stop.urgent():
                return f"it had not ended after {clock():.0f} s"
            time.sleep(0.01)
        if self._process.returncode == 0:
            return None
        lines = map(printable, (self._scratch / "log").read_text(errors="replace").splitlines())
        first = next((line for line in lines if line.strip("-=* ")), "")
        return f"status {self._process.returncode}" + f", {first[:200]}" * bool(first)

    def close(self) -> None:
        if self._process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGTERM)
            self._process.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)


def _attempt(folder: Path) -> None:
    import numpy as np
    from mpi4py import MPI

    from viro_hpc.storage.working import records
    from viro_hpc.storage.working.sparse import SparseFile

    comm, header = MPI.COMM_WORLD, records.Header(records.DONE, False, False, 0, 0, 0)
    try:
        file = SparseFile(folder / "probe.h5", 4096, {}, comm)
        file.write("records", np.frombuffer(records.encode(header, b"probe"), np.uint8))
        file.sync()
        comm.Barrier()
        if [each[2] for each in records.scan(file.path)] != [b"probe"] * comm.size:
            raise OSError("what was written could not be read back")
        file.close()
    except Exception as error:
        print(error, flush=True)
        comm.Abort(1)


if __name__ == "__main__":
    _attempt(Path(sys.argv[1]))
