"""The program of a rank that `spawn` started. Its argument is the folder that holds its order."""

import contextlib
import os
import pickle
import sys
from pathlib import Path

from viro_hpc.driver.stop import Stop, Stopped
from viro_hpc.errors import InputError


def main(exchange: Path) -> None:
    with Stop().listening() as stop:
        from viro_hpc.driver import launcher, spawn
        from viro_hpc.driver.launch import Launch
        from viro_hpc.driver.start import leave
        from viro_hpc.storage.files import replacing

        team = launcher.join(launcher.launched_ranks() or 1)
        if team.leads:
            with replacing(exchange / spawn.STARTED, durable=False) as draft:
                draft.write_text(str(os.getpid()))
        job, options, stop.deadline, stop.parent = pickle.loads(
            (exchange / spawn.ORDER).read_bytes()
        )
        answer: object
        try:
            answer = Launch(job, options, team, stop).go()
        except (InputError, Stopped) as error:
            answer = error
        if team.leads:
            with contextlib.suppress(OSError), replacing(exchange / spawn.ANSWER, False) as draft:
                draft.write_bytes(pickle.dumps(answer))
        leave(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
