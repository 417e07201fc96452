"""The errors that have a cause to tell the user, the refusals that all input shares, and the
exit statuses."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

FINISHED = 0
SOME_RUNS_FAILED = 1
BAD_INPUT = 2
CRASHED = 70
RESUMABLE = 75


class InputError(ValueError):
    """A job, option or folder cannot be used. The message says where, what, and the cure."""


class RunError(RuntimeError):
    """One run cannot go on. The other runs of its job are not affected."""


def brief(value: Any) -> str:
    """A value as it can be shown in one line of a message."""
    text = f"{value:.12g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def fold(key: Any) -> str:
    """A key with letter case, stray spaces and the kind of separator set aside."""
    return re.sub(r"[\s_-]+", "_", str(key).strip().casefold())


def suggestion(key: str, known: Iterable[str]) -> str:
    """The closest known key as a question, or else all of them."""
    spellings: dict[str, list[str]] = {}
    for item in known:
        spellings.setdefault(fold(item), []).append(item)
    if close := difflib.get_close_matches(fold(key)[:60], spellings, n=1):
        return f"Did you mean {' or '.join(spellings[close[0]])}?"
    return f"Choose from: {', '.join(item for items in spellings.values() for item in items)}."


def require(amount: float, limit: int, what: str, cure: str) -> None:
    """Refuse an amount past its limit."""
    if not amount <= limit:
        shown = f"{amount:,.0f}" if amount < 1e15 else f"{min(amount, 1e308):.3g}"
        raise InputError(f"{shown} {what} is past the limit of {limit:,}. {cure}")


def table(value: Any, where: str) -> Mapping[Any, Any]:
    """The value, provided that it is a table."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {brief(value)}.")
    return value


def printable(text: str) -> str:
    """Text without the characters that files and terminals cannot show."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]+", " ", text).strip()


def standard_keys(given: Any, known: Iterable[str], where: str) -> dict[str, Any]:
    """A table with its keys in their standard spelling. Unknown and doubled keys are refused."""
    spelling = Spelling(known)
    result: dict[str, Any] = {}
    for key, value in table(given, where).items():
        if (standard := spelling.of(key)) is None:
            hint = suggestion(str(key), spelling.known)
            raise InputError(f"{where} {printable(str(key))[:60]} is not a known key. {hint}")
        if standard in result:
            raise InputError(f"{where} {standard} is given twice. Remove one.")
        result[standard] = value
    return result


class Spelling:
    """Letter case tells keys apart only where it must, as with k and K."""

    def __init__(self, known: Iterable[str]) -> None:
        self.known = dict.fromkeys(known)
        self._folded: dict[str, str | None] = {}
        for key in self.known:
            self._folded[fold(key)] = None if fold(key) in self._folded else key

    def of(self, key: Any) -> str | None:
        """The known key that this stands for, if there is just one."""
        typed = str(key).strip()
        return typed if typed in self.known else self._folded.get(fold(typed))
