"""Starting ranks on this machine, when no launcher has."""

import contextlib
import os
import pickle
import signal
import subprocess
import tempfile
import time
from pathlib import Path

from viro_hpc.driver.launch import Launch
from viro_hpc.driver.mpi import Library, local_command, usable_cores
from viro_hpc.driver.options import Outcome
from viro_hpc.driver.progress import say
from viro_hpc.driver.status import status_of
from viro_hpc.driver.stop import AwakeClock, Stop
from viro_hpc.errors import CRASHED, InputError

ORDER, ANSWER, STARTED = "order", "answer", "started"
_PATIENCE_SECONDS = 60.0


def _wait(process: subprocess.Popen[bytes], exchange: Path, stop: Stop) -> None:
    """Launchers follow SIGTERM with SIGKILL, so a stop goes straight to rank 0."""
    asked, clock = None, AwakeClock()
    while process.poll() is None:
        if stop.signal and not asked and (exchange / STARTED).exists():
            asked = clock()
            try:
                os.kill(int((exchange / STARTED).read_text()), signal.Signals[stop.signal])
            except ProcessLookupError:
                continue
        if asked and clock() - asked > _PATIENCE_SECONDS:
            process.terminate()
        time.sleep(0.01)


def _out_of_memory_kills() -> list[str]:
    with contextlib.suppress(OSError):
        return [
            line for line in Path("/proc/vmstat").read_text().splitlines() if "oom_kill" in line
        ]
    return []


def spawn(launch: Launch, stop: Stop, mpi: tuple[str, Library], ranks: int) -> Outcome:
    """Run a job on ranks of its own. `mpi` is the path of mpiexec, and its library."""
    mpiexec, library = mpi
    command, environment = local_command(mpiexec, library, ranks)
    launch.cores = usable_cores()  # the ranks are told nothing of an allocation
    kills = _out_of_memory_kills()
    with tempfile.TemporaryDirectory(prefix="viro-") as name:
        exchange = Path(name)
        (exchange / ORDER).write_bytes(pickle.dumps((launch, stop.deadline, os.getpid())))
        command += ["-m", "viro_hpc.driver.local_main", name]
        # In a session of their own, Ctrl-C reaches this process alone.
        with subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True
        ) as process:
            _wait(process, exchange, stop)
        if (exchange / ANSWER).exists():
            answer = pickle.loads((exchange / ANSWER).read_bytes())
            if isinstance(answer, BaseException):
                raise answer
            return answer
        if not (exchange / STARTED).exists():
            raise InputError(
                f"{mpiexec} could not start {ranks} ranks of {library.name}. "
                "See `viro doctor`, or use -n 1."
            )
    if process.returncode == CRASHED:
        raise RuntimeError("a rank met an unexpected error, which is shown above")
    if _out_of_memory_kills() != kills:
        say("The system ran out of memory, and killed a process. Use fewer ranks: see -n.")
    reason = f"the death of a rank (mpiexec gave status {process.returncode})"
    say(f"Stopped by {reason}. Run the same command again to resume.")
    try:
        status = status_of(launch.options.output)
    except InputError:
        return Outcome(0, 0, 0, {}, reason)
    return Outcome(status.done, status.failed, status.waiting + status.running, {}, reason)
