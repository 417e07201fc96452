"""The program of a rank that `spawn` started. Its argument is the folder that holds its order."""

import contextlib
import os
import pickle
import sys
import traceback
from pathlib import Path

from viro_hpc.driver.stop import Stop, Stopped
from viro_hpc.errors import CRASHED, InputError


def main(exchange: Path) -> None:
    with Stop().listening() as stop:
        from viro_hpc.driver import local, mpi
        from viro_hpc.driver.entry import leave
        from viro_hpc.storage.files import replacing

        team = mpi.join(mpi.launched_ranks() or 1, stop)
        if team.leads:
            with replacing(exchange / local.STARTED, durable=False) as draft:
                draft.write_text(str(os.getpid()))
        launch, stop.deadline, stop.parent = pickle.loads((exchange / local.ORDER).read_bytes())
        answer: object
        try:
            answer = launch.go(team, stop)
        except (InputError, Stopped) as error:
            answer = error
        except Exception:
            traceback.print_exc()
            leave(CRASHED)
        if team.leads:
            with contextlib.suppress(OSError), replacing(exchange / local.ANSWER, False) as draft:
                draft.write_bytes(pickle.dumps(answer))
        leave(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
