"""Numbers and intervals in words."""

import math
from collections.abc import Sequence
from typing import Any

from viro_hpc.model.outcomes import PROGRESSION
from viro_hpc.model.sizes import SIZES


def amount(value: float) -> str:
    """Three digits, or a whole count."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def digits(value: float) -> str:
    """Four digits, with no exponent for thousands."""
    return f"{float(f'{value:.4g}'):,.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def span(low: float, high: float) -> str:
    """An interval. An end that is infinite, or 0 on a log scale, was not found."""
    has_low, has_high = math.isfinite(low) and low != 0, math.isfinite(high)
    if has_low and has_high:
        return f"{digits(low)} to {digits(high)}"
    if has_low or has_high:
        return f"{digits(low)} or more" if has_low else f"{digits(high)} or less"
    return "not bounded by the data"


def joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def listed(names: Sequence[str], most: int = 4) -> str:
    shown = [*names[: most - 1], f"{len(names) - most + 1:,} more"] if len(names) > most else names
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def threshold(choices: dict[str, Any]) -> str:
    """What a tumour passes when it progresses, by a job's [report] table."""
    if "progression_size" not in choices:
        return f"{choices.get('progression', PROGRESSION):g} times the starting burden"
    unit = SIZES.get(choices.get("size", "cells"), "cells").replace("^2", "²").replace("^3", "³")
    return f"{choices['progression_size']:g} {unit}"
