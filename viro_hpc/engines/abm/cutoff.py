"""The density below which a field is dropped, so that its sweep need not follow it for ever."""

import math
from collections.abc import Sequence

from viro_hpc.model.algebra import derivative
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.declaration import Field
from viro_hpc.model.expressions import (
    COMPARISONS,
    POSITION,
    Operation,
    mentions,
    parts_of,
    total_of,
    without,
)
from viro_hpc.model.ranges import range_of
from viro_hpc.model.system import System, Values

# A field is dropped where it would change no rate by more than this (1/h).
NEGLIGIBLE_RATE = 1e-13
LOWEST = 1e-30


def _acts_through_rates_alone(system: System, field: Field) -> bool:
    rates = [rule.rate for rule in system.rules]
    others = [each for _, each in system.expressions() if each not in (*rates, field.change)]
    tests = [
        part
        for each in (*rates, field.change)
        for part in parts_of(each)
        if isinstance(part, Operation) and part.name in COMPARISONS
    ]
    followed = any(field.name in dict(cell.movement.towards) for cell in system.cells)
    hidden = total_of(field.name) in system.names or without(field.change, [field.name]) != 0
    return not (followed or hidden or any(mentions(e, [field.name]) for e in (*others, *tests)))


def _declared(system: System, field: Field, values: Values, most: float) -> float:
    """Taken over all times and places, and up to 100 K cells of each kind."""
    box = {name: (value, value) for name, value in values.items()}
    box |= dict.fromkeys(system.varying, (0.0, 1e30)) | {field.name: (0.0, most)}
    box |= dict.fromkeys(["rho", *(cell.name for cell in system.cells)], (0.0, 100 * values["K"]))
    box |= dict.fromkeys(POSITION, (-2 * values["L"], 2 * values["L"]))
    if not range_of(derivative(field.change, field.name), box)[1] <= 0:  # a trace of it may grow
        return LOWEST
    slopes = [range_of(derivative(rule.rate, field.name), box) for rule in system.rules]
    steepest = max((abs(end) for slope in slopes for end in slope), default=0.0)
    return min(most, NEGLIGIBLE_RATE / steepest) if steepest else most


def cutoff_of(
    system: System, field: Field, phases: Sequence[Values], given: float, site_size: float
) -> float:
    """`given` is the greatest density that the field starts with."""
    if system.is_papers:
        return max(LOWEST, min(NEGLIGIBLE_RATE * e["K"] / max(e["beta"], 1e-4) for e in phases))
    if not _acts_through_rates_alone(system, field):
        return LOWEST
    # What it is dropped at must also be negligible beside what it is given.
    amounts = [dict(rule.releases).get(field.name, 0.0) for rule in system.rules]
    fixed = [each for each in amounts if not mentions(each, system.varying)]
    most = max([given, *(float(evaluate(each, phases[0])) / site_size for each in fixed)]) * 1e-13
    found = min(_declared(system, field, values, most) for values in phases)
    return found if LOWEST < found < math.inf else LOWEST
