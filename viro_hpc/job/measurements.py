"""The measurements of a [fit], on the model's clock and in its units."""

import math
import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError, brief, fold, require, standard_keys, table
from viro_hpc.job import limits
from viro_hpc.job.plan import UNNAMED, Experiment
from viro_hpc.model.sizes import SIZES
from viro_hpc.reading import units
from viro_hpc.reading.curves import ROLES, Cell, Choice, read_curves
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import number, text, tidy

KEYS = (
    "data",
    "sheet",
    "columns",
    "rows",
    "decimal",
    "time_unit",
    "unit",
    "from",
    "to",
    "time_zero",
    "limit",
)
COLUMNS = ("group", "animal", "time", "value", "below")
_SHIPPED = "simulated-mice.csv"
_UNDETECTED = re.compile(r"<\s*(lo[dq]|lloq)|b[ld][lqd]|bql", re.IGNORECASE)


def unit_of(measures: str, experiment: Experiment) -> str:
    model = experiment.model
    if measures in model.totals:
        return model.units[model.densities[model.totals.index(measures)]] or "1"
    return SIZES.get(measures, "cells")


def _measured(cells: list[Cell], known: Sequence[str], given: str | None) -> str:
    """What the job says is measured, or else what the column's title does."""
    title = re.sub(r"^tumou?r_", "", fold(cells[0].title))
    titled = next(
        (
            each
            for each in known
            if fold(each) == {"vol": "volume", "burden": "cells"}.get(title, title)
        ),
        None,
    )
    if given and titled and given != titled and {given, titled} <= set(SIZES):
        raise InputError(f'[fit] measures = "{given}", but the column is {brief(cells[0].title)}.')
    if not (found := given or titled):
        raise InputError(f"[fit] needs measures, which is one of {', '.join(known)}.")
    return found


def _amount(typed: Any, unit: str, wanted: str, where: str) -> float:
    try:
        value = units.in_unit(typed, wanted)
        return tidy(number(value) * (units.factor(unit, wanted) if unit and value is typed else 1))
    except ValueError as error:
        cure = " For a size, set measures." * ("wrong kind" in str(error) and wanted == "cells")
        raise InputError(f"{where} {brief(str(typed))} {error}.{cure}") from None


def _bound(options: dict[str, Any], key: str, usual: float, clock: str) -> float:
    if key not in options:
        return usual
    bare = not str(options[key]).strip()[-1:].isalpha()
    if bare and options[key] != 0 and _amount(1, clock, "h", "[fit] a time of") != 1:
        raise InputError(
            f'[fit] {key} needs a unit, as the table is not in hours: "{options[key]} {clock}".'
        )
    return _amount(options[key], "", "h", f"[fit] {key} =")


def _arm(cell: Cell, names: list[str], groups: set[str]) -> str:
    for same in (str, fold):
        if found := [name for name in names if same(name) == same(cell.group)]:
            return found[0]
    if len(groups) == 1 and (names == [UNNAMED] or (len(names) == 1 and not cell.group)):
        return names[0]
    held = "There are none" if names == [UNNAMED] else f"There are {', '.join(names)}"
    if not cell.group:
        raise InputError(
            f'{cell.where} it has no group. {held}. Name the column: columns = {{ group = "..." }}.'
        )
    raise InputError(
        f"{cell.where} the group {brief(cell.group)} has no experiment. {held}. "
        f'Add [experiment."{text(str(cell.group))}"], or pick others with rows or sheet.'
    )


def _choice(options: dict[str, Any], totals: list[str], names: list[str]) -> Choice:
    columns = standard_keys(options.get("columns", {}), ROLES, "[fit] columns:")
    if options.get("decimal") not in (None, ".", ","):
        raise InputError('[fit] decimal must be "." or ",".')
    rows = {
        str(title): each for title, each in table(options.get("rows", {}), "[fit] rows").items()
    }
    titles = {role: str(title) for role, title in columns.items()}
    return Choice(titles, rows, totals, names, options.get("decimal"), options.get("sheet"))


def _with_limits(
    rows: list[list[Any]], options: dict[str, Any], unit: str, wanted: str, source: Source
) -> None:
    """A zero is below the detection limit, and so is whatever lies under a given one."""
    least = min((row[3] for row in rows if row[3] > 0), default=0)
    limit = _amount(options["limit"], unit, wanted, "[fit] limit =") if "limit" in options else 0
    if all(row[4] or row[3] <= 0 or row[3] < limit for row in rows):
        raise InputError("[fit] no measurement is above the detection limit.")
    unknown = [row for row in rows if row[3] == 0 or 0 < row[3] < limit]
    for row in unknown:
        row[3:] = limit or least, True
    if unknown and not limit:
        source.notes.append(
            f"[fit] {len(unknown)} of the values are below a detection limit, which was taken to "
            f"be the least that was measured, {least:.4g} {wanted}. To give it, set limit."
        )


def read_measurements(
    options: dict[str, Any], measures: str | None, experiments: Sequence[Experiment], source: Source
) -> tuple[str, dict[str, list[Any]]]:
    """What is measured, and the `COLUMNS`. `below` marks a value that is a detection limit."""
    names, totals = [each.name for each in experiments], list(experiments[0].model.totals)
    if "data" not in options:
        raise InputError('[fit] needs data, such as data = "mice.csv".')
    path, own = source.path(options["data"]), [measures] if measures else totals
    if options["data"] == _SHIPPED and not path.exists():
        path = Path(str(resources.files("viro_hpc.jobs") / _SHIPPED))
    cells = read_curves(path, source, _choice(options, own, names))
    require(len(cells), limits.MEASUREMENTS, f"measurements in {path.name}", "Pick some rows.")
    if not cells:
        raise InputError(f"{path.name} holds no measurement.")
    measures = _measured(cells, ["cells", *SIZES, *totals], measures)
    wanted, groups = unit_of(measures, experiments[0]), {cell.group for cell in cells}
    clock, unit = (str(options.get(key, "")) for key in ("time_unit", "unit"))
    for key, given, usual, stated in (
        ("time_unit", clock, "h", [e.time_unit for e in cells]),
        ("unit", unit, wanted, [e.unit for e in cells]),
    ):
        where = f"[fit] {key}:"
        if given and (
            other := next(
                (
                    e
                    for e in set(stated)
                    if e and _amount(1, e, usual, where) != _amount(1, given, usual, where)
                ),
                None,
            )
        ):
            raise InputError(
                f"[fit] {key} = {brief(given)}, but {path.name} says {other}. Remove one."
            )
        if not (given or all(stated) or usual in ("cells", "1")):
            source.notes.append(
                f"{path.name} does not give the unit of its "
                f"{'times' if usual == 'h' else 'values'}, so they were read in {usual}. "
                f"To confirm or change that, set {key} in [fit]."
            )
    first, last, zero = (
        _bound(options, key, usual, clock or cells[0].time_unit)
        for key, usual in (("from", -math.inf), ("to", math.inf), ("time_zero", 0.0))
    )
    rows, early = [], 0
    for cell in cells:
        time = _amount(cell.time, clock or cell.time_unit, "h", f"{cell.where} the time")
        if first <= time <= last and time >= zero:
            typed = "0" if _UNDETECTED.fullmatch(cell.value) else cell.value.lstrip("<\u2264 ")
            value = _amount(typed, unit or cell.unit, wanted, f"{cell.where} the value")
            if value < 0:
                raise InputError(
                    f"{cell.where} {value:g} is negative. Write 0 for what was too small to see."
                )
            rows.append(
                [
                    _arm(cell, names, groups),
                    text(str(cell.animal)),
                    tidy(time - zero),
                    value,
                    typed != cell.value,
                ]
            )
        early += first <= time < zero
    if not rows:
        raise InputError(
            f"[fit] no measurement of {path.name} lies between from, time_zero and to."
        )
    if early:
        source.notes.append(f"[fit] left out {early} measurements from before time_zero.")
    _with_limits(rows, options, unit or cells[0].unit, wanted, source)
    return measures, dict(zip(COLUMNS, map(list, zip(*rows, strict=True)), strict=True))
