"""How a job is to be run, and how it went. Neither affects the numbers."""

from dataclasses import dataclass
from pathlib import Path

from viro_hpc.errors import FINISHED, RESUMABLE, SOME_RUNS_FAILED, InputError

STAGES = ("all", "runs", "results")
STORAGE_MODES = ("auto", "mpio", "per-rank")
CHECKPOINT_SECONDS = 30.0


def require_count(what: str, count: object) -> None:
    if count is not None and not (isinstance(count, int) and count >= 1):
        raise InputError(f"the number of {what} must be a whole number, 1 or more.")


@dataclass(frozen=True)
class Options:
    output: Path
    ranks: int | None = None
    checkpoint_every: float = CHECKPOINT_SECONDS
    storage: str = "auto"
    only: tuple[str, ...] | None = None  # the experiments to run now, if not all
    threads: int | None = None  # for each run in space
    stage: str = "all"

    def __post_init__(self) -> None:
        if self.storage not in STORAGE_MODES:
            raise InputError(f"storage must be one of {', '.join(STORAGE_MODES)}.")
        if self.stage not in STAGES:
            raise InputError(f"stage must be one of {', '.join(STAGES)}.")
        if not self.checkpoint_every >= 0:
            raise InputError("the time between checkpoints must be 0 seconds or more.")
        require_count("ranks", self.ranks)
        require_count("threads", self.threads)


@dataclass(frozen=True)
class Outcome:
    """How a job ended: its runs by status, and its result files by experiment.

    `stopped_by` says why it stopped early; then there are no results until it is run again.
    """

    done: int
    failed: int
    waiting: int
    results: dict[str, Path]
    stopped_by: str | None = None

    @property
    def exit_status(self) -> int:
        """0 if finished, 1 if some runs failed, 75 if stopped early."""
        return RESUMABLE if self.stopped_by else SOME_RUNS_FAILED if self.failed else FINISHED
