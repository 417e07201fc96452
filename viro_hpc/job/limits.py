"""Sizes past which input is refused before any memory is spent on it."""

from viro_hpc.errors import InputError

JOB_BYTES = 4_000_000
TABLE_BYTES = 50_000_000
NESTING = 16
EXPERIMENTS = 1_000
DIMENSIONS = 12
POINTS = 1_000_000
RUNS = 10_000_000
SITES = 17_000_000
CELLS = 10**17
STEPS = 10**11
RECORDS = 2_000_000
FIELD_VALUES = 250_000_000
PIXELS = 25_000_000
PROTOCOL_ENTRIES = 10_000


def require(amount: float, limit: int, what: str, cure: str) -> None:
    """Refuse an amount past its limit."""
    if not amount <= limit:
        shown = f"{amount:,.0f}" if amount < 1e15 else f"{min(amount, 1e308):.3g}"
        raise InputError(f"{shown} {what} is past the limit of {limit:,}. {cure}")
