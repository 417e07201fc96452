"""Starting ranks on this machine, when no launcher has."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from viro_hpc.driver.launcher import Library
from viro_hpc.driver.options import Options, Outcome
from viro_hpc.driver.progress import say
from viro_hpc.driver.status import status_of
from viro_hpc.driver.stop import Stop
from viro_hpc.errors import InputError
from viro_hpc.job.plan import Job

ORDER, ANSWER, STARTED = "order", "answer", "started"
_PATIENCE_SECONDS = 60.0

_LOCAL_RANKS = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "HYDRA_LAUNCHER": "fork",  # also inside a Slurm allocation
    "HYDRA_RMK": "user",
    "UCX_TLS": "self,sm",  # ranks on one machine need no network
    "OMPI_MCA_btl": "^tcp,openib",
    "OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8",
    "OMPI_MCA_ras": "^slurm",
    "OMPI_MCA_plm": "^slurm",
    "OMPI_MCA_orte_execute_quiet": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",  # as in a container
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def local_command(mpiexec: str, library: Library, ranks: int) -> tuple[list[str], dict[str, str]]:
    """The command that starts so many Python ranks on this machine, and its environment."""
    placement = ["--oversubscribe", "--bind-to", "none"] if library.is_open_mpi else []
    command = [mpiexec, *placement, "-n", str(ranks), sys.executable, "-P"]
    # Inside a step of srun, its variables would lead the new ranks to Slurm instead of mpiexec.
    own = {key: value for key, value in os.environ.items() if not key.startswith(("PMI_", "PMIX_"))}
    return command, _LOCAL_RANKS | own


def _wait(process: subprocess.Popen[bytes], exchange: Path, stop: Stop) -> None:
    """Launchers follow SIGTERM with SIGKILL, so a stop goes straight to rank 0."""
    asked = None
    while process.poll() is None:
        if stop.signal and not asked and (exchange / STARTED).exists():
            asked = time.monotonic()
            try:
                os.kill(int((exchange / STARTED).read_text()), signal.Signals[stop.signal])
            except ProcessLookupError:
                continue
        if asked and time.monotonic() - asked > _PATIENCE_SECONDS:
            process.terminate()
        time.sleep(0.01)


def spawn(job: Job, options: Options, stop: Stop, mpi: tuple[str, Library], ranks: int) -> Outcome:
    """Run a job on ranks of its own. `mpi` is the path of mpiexec, and its library."""
    mpiexec, library = mpi
    command, environment = local_command(mpiexec, library, ranks)
    with tempfile.TemporaryDirectory(prefix="viro-") as name:
        exchange = Path(name)
        (exchange / ORDER).write_bytes(pickle.dumps((job, options, stop.deadline, os.getpid())))
        command += ["-m", "viro_hpc.driver.rank", name]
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
    reason = f"the death of a rank (mpiexec gave status {process.returncode})"
    say(f"Stopped by {reason}. Run the same command again to resume.")
    try:
        status = status_of(options.output)
    except InputError:
        return Outcome(0, 0, 0, {}, reason)
    return Outcome(status.done, status.failed, status.waiting + status.running, {}, reason)
