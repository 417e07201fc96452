"""The errors that have a cause to tell the user, and the exit statuses."""

FINISHED = 0
SOME_RUNS_FAILED = 1
BAD_INPUT = 2
RESUMABLE = 75


class InputError(ValueError):
    """A job, option or folder cannot be used. The message says where, what, and the cure."""


class RunError(RuntimeError):
    """One run cannot go on. The other runs of its job are not affected."""
