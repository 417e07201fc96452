"""Rank 0's assembling of result files. Large ones are written while the other ranks compute."""

import contextlib
import time
from array import array
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

from viro_hpc.driver.queue import Queue
from viro_hpc.errors import InputError
from viro_hpc.storage.inventory import IN_RESULT, UNUSED, Run, RunTable
from viro_hpc.storage.results.draft import Draft
from viro_hpc.storage.working.records import DONE

_WORTH_OPENING = 250  # runs; fewer take a moment at the end
# By then its writer has usually synced a run, so other nodes can read it. And a launch with many
# earlier runs to copy gets some computing done first.
_LAG_SECONDS = 6.0
_SLICE_SECONDS = 0.002


class Assembly:
    """Early work is only a head start: whatever goes wrong in it is left for `finish`.

    One draft is open at a time. The blocks of the others wait until they are worth opening it.
    """

    def __init__(self, queue: Queue) -> None:
        self._inventory = queue.inventory
        self._drafts = {table: self._draft(table) for table in queue.tables.values()}
        self._lagging: deque[tuple[float, Draft, Iterable[int]]] = deque()
        self._ready = {draft: array("q") for draft in self._drafts.values()}
        self._turns: dict[Draft, None] = {}  # in order
        self._current: Draft | None = None
        for table, draft in self._drafts.items():
            if not table.result_is_current:  # line up what earlier launches stored
                self._hold_back(draft, draft.settled_blocks()[::-1])

    def _draft(self, table: RunTable) -> Draft:
        return Draft(self._inventory.folder.result(table.experiment.name), self._inventory, table)

    def _hold_back(self, draft: Draft, blocks: Iterable[int]) -> None:
        self._lagging.append((time.monotonic() + _LAG_SECONDS, draft, blocks))

    def note(self, table: RunTable, run: Run) -> None:
        """A run has been stored."""
        draft, (point, place), status = self._drafts[table], run, table.status[run[0]]
        places = [place]
        if status[-1] == UNUSED:  # the point needs no more seeds, which settles its last block
            places.append(int((status == UNUSED).argmax()) - 1)
        blocks = {draft.blocks.of_run(point * status.size + each) for each in places}
        if settled := tuple(filter(draft.is_settled, blocks)):
            self._hold_back(draft, settled)

    def _line_up(self, now: float) -> None:
        while self._lagging and self._lagging[0][0] <= now:
            _, draft, blocks = self._lagging.popleft()
            self._ready[draft].extend(blocks)
            many = len(self._ready[draft]) * draft.blocks.size >= _WORTH_OPENING
            if many and draft is not self._current:
                self._turns[draft] = None

    def _rest(self) -> None:
        if self._current:
            with contextlib.suppress(OSError):
                self._current.rest()
        self._current = None

    def step(self) -> bool:
        """Do a slice of what can be done already, and say whether more could be."""
        self._line_up(start := time.monotonic())
        if self._turns and not (self._current and self._ready[self._current]):
            self._rest()
            self._current = next(iter(self._turns))
            del self._turns[self._current]
        while (draft := self._current) and self._ready[draft]:
            try:
                draft.write(self._ready[draft].pop())
            except (OSError, InputError):
                del self._ready[draft][:]
                self._rest()
            if time.monotonic() - start > _SLICE_SECONDS:
                return True
        return bool(self._turns)

    def finish(self, check_stop: Callable[[], None]) -> None:
        """Working files go only when every run in them is in a result file."""
        check_stop()
        self._rest()
        for table in self._inventory.tables:
            stored = np.any((table.status == DONE) & (table.file != IN_RESULT))
            if not table.result_is_current and (stored or table in self._drafts):
                (self._drafts.pop(table, None) or self._draft(table)).finish(check_stop)
        self._inventory.folder.clear_work(keep=self._inventory.checkpoint_files())
        self._inventory.folder.tidy(self._inventory.job)

    def close(self) -> None:
        """Discard unfinished drafts."""
        while self._drafts:
            self._drafts.popitem()[1].discard()
