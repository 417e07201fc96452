"""Rank 0's assembling of result files. Large ones are written while the other ranks compute."""

import contextlib
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from viro_hpc.driver.queue import Queue
from viro_hpc.errors import InputError
from viro_hpc.storage.ledger import IN_RESULT, WAITING, Book, Run
from viro_hpc.storage.records import DONE
from viro_hpc.storage.results import Block, Draft

_LARGE = 2000  # runs; fewer take a moment at the end
_MOST_DRAFTS = 4  # each keeps working files open
_LAG_SECONDS = 6.0  # by then its writer has usually synced a run, so other nodes can read it
_SLICE_SECONDS = 0.002


class Assembly:
    """Early work is only a head start: whatever goes wrong in it is left for `finish`."""

    def __init__(self, queue: Queue) -> None:
        self._ledger, self._chosen = queue.ledger, list(queue.books.values())
        self._drafts: dict[Book, Draft] = {}
        self._ready: deque[tuple[float, Book, Block]] = deque()

    def begin(self) -> None:
        # With seeds added for precision, a file's shape is known only at the end.
        books = [book for book in self._chosen if not book.experiment.adaptive]
        books = [book for book in books if (book.status == WAITING).sum() >= _LARGE]
        for book in sorted(books, key=lambda book: -book.status.size)[:_MOST_DRAFTS]:
            with contextlib.suppress(OSError):
                self._drafts[book] = self._draft(book)

    def _draft(self, book: Book) -> Draft:
        return Draft(self._ledger.folder.result(book.experiment.name), self._ledger, book)

    def note(self, book: Book, run: Run) -> None:
        """A run has been stored."""
        if draft := self._drafts.get(book):
            block = draft.block_of(run)
            if draft.is_settled(block):
                self._ready.append((time.monotonic() + _LAG_SECONDS, book, block))

    def step(self) -> bool:
        """Do a slice of what can be done already, and say whether more could be."""
        start = time.monotonic()
        while self._ready and self._ready[0][0] <= start:
            _, book, block = self._ready.popleft()
            with contextlib.suppress(OSError, InputError):
                self._drafts[book].write(block)
            if time.monotonic() - start > _SLICE_SECONDS:
                return True
        return False

    def finish(self, check_stop: Callable[[], None]) -> None:
        """Working files go only when every run in them is in a result file."""
        for book in self._ledger.books:
            stored = np.any((book.status == DONE) & (book.file != IN_RESULT))
            if not book.result_is_current and (stored or book in self._chosen):
                (self._drafts.pop(book, None) or self._draft(book)).finish(check_stop)
        self._ledger.folder.clear_work(keep=self._ledger.checkpoint_files())
        self._ledger.folder.tidy(self._ledger.job)

    def close(self) -> None:
        """Discard unfinished drafts."""
        while self._drafts:
            self._drafts.popitem()[1].close()
