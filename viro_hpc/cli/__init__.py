"""The `viro` command. A subcommand imports its libraries only when it runs."""

import gc
import os
import sys

from viro_hpc.errors import BAD_INPUT, RESUMABLE, InputError


def complain(message: str) -> None:
    """One rank speaks for all that a launcher started."""
    ranks = (os.environ.get(name) for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID"))
    if next(filter(None, ranks), "0") == "0" or "mpi4py.MPI" not in sys.modules:
        print(f"viro: {message}", file=sys.stderr, flush=True)


def main() -> None:
    from viro_hpc.driver.stop import Stopped

    gc.set_threshold(50_000)  # importing the libraries makes many objects and little garbage
    # HDF5's locks fail on NFS and Lustre, and no file here is changed after it appears.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    from viro_hpc.cli.commands import app

    try:
        app(prog_name="viro")
    except InputError as error:
        complain(str(error))
        sys.exit(BAD_INPUT)
    except Stopped as signalled:
        complain(f"stopped by {signalled}. Run the same command again to resume.")
        sys.exit(RESUMABLE)
    except MemoryError:
        complain("out of memory. Use a smaller job, or allow this process more.")
        sys.exit(BAD_INPUT)
    except OSError as error:
        import errno

        complain(f"{error}. Nothing stored is lost: mend this and run the same command again.")
        sys.exit(RESUMABLE if error.errno in (errno.ENOSPC, errno.EDQUOT) else BAD_INPUT)
