"""The `viro` command. A subcommand imports its libraries only when it runs."""

import contextlib
import errno
import gc
import os
import sys
import traceback
from typing import NoReturn

from viro_hpc.driver import turn
from viro_hpc.errors import BAD_INPUT, CRASHED, RESUMABLE, InputError


def _fail(message: str, status: int) -> NoReturn:
    """One rank speaks for all that a launcher started."""
    turn.note_status(status)
    ranks = (os.environ.get(name) for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID"))
    if next(filter(None, ranks), "0") == "0" or "mpi4py.MPI" not in sys.modules:
        with contextlib.suppress(OSError):
            print(f"viro: {message}", file=sys.stderr, flush=True)
    sys.exit(status)


def main() -> None:
    from viro_hpc.driver.stop import Stopped

    gc.set_threshold(50_000)  # importing the libraries makes many objects and little garbage
    # HDF5's locks fail on NFS and Lustre, and no file here is changed after it appears.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    os.environ.pop("MPLBACKEND", None)  # a notebook's, which only its own Python may have
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    from viro_hpc.cli.commands import app

    try:
        app(prog_name="viro")
    except InputError as error:
        _fail(str(error), BAD_INPUT)
    except Stopped as signalled:
        turn.note("stopped")
        _fail(f"stopped by {signalled}. Run the same command again to resume.", RESUMABLE)
    except MemoryError:
        _fail("out of memory. Use a smaller job, or allow this process more.", BAD_INPUT)
    except OSError as error:
        status = RESUMABLE if error.errno in (errno.ENOSPC, errno.EDQUOT) else BAD_INPUT
        _fail(f"{error}. Nothing stored is lost: mend this and run the same command again.", status)
    except Exception:
        _fail(f"an unexpected error. Nothing stored is lost.\n{traceback.format_exc()}", CRASHED)
