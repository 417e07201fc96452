"""Growth curves as laboratories keep them, to one row for each measurement.

A table may have a row for each measurement, a column for each animal, or a column for each day.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from viro_hpc.errors import InputError, brief, fold, suggestion
from viro_hpc.reading.tables import Table, is_missing, read_tables, summaries_among
from viro_hpc.reading.text import Source
from viro_hpc.reading.units import split_title

_CLOCK = r"(?<![^\W_])(min(?:ute)?|hour|hr|day|week)s?(?![^\W\d_])"
_TITLES = {
    "time": rf"t|time(_?point)?|dpi|(\w+_)?{_CLOCK}(_\w+)?|time_\w+",
    "group": (
        r"(treatment_)?(group|arm)|treatment|condition|cohort|experiment|"
        r"simulationconditionid"
    ),
    "animal": (
        r"(animal|mouse|subject|patient|rat|fish|embryo|replicate)(_?(id|no\.?|"
        r"number|#))?|id"
    ),
    "value": (
        r"(tumou?r_)?(volume|vol|diameter|radius|area|size|cells|burden)|measurement|"
        r"value|cell_count"
    ),
}
ROLES = tuple(_TITLES)
_DAY = re.compile(
    r"(d|day|h|hour|week)[\s_]*(-?\d+\.?\d*)|(-?\d+\.?\d*)\s*(d|days?|h|hours?|weeks?)", re.I
)
_ENDED = {"dead", "died", "sacrificed", "euthanised", "euthanized", "culled", "x", "\N{DAGGER}"}


class Cell(NamedTuple):
    """One measurement, still as text. Units are those that the table states, if any."""

    where: str
    group: str
    animal: str
    time: str
    time_unit: str
    value: str
    title: str
    unit: str


class Choice(NamedTuple):
    """What a job says of its table."""

    columns: Mapping[str, str]
    rows: Mapping[str, Any]
    totals: Sequence[str]  # further titles that a column of values may have
    groups: Sequence[str]
    decimal: str | None
    sheet: Any


def _place(table: Table, title: str) -> int:
    for place, own in enumerate(table.header):
        if fold(title) in (fold(own), fold(split_title(own)[0])):
            return place
    raise InputError(
        f"{table.name} has no column {brief(title)}. "
        f"{suggestion(title, filter(None, table.header))}"
    )


def _roles(table: Table, choice: Choice) -> dict[str, int]:
    roles = {role: _place(table, title) for role, title in choice.columns.items()}
    names = [fold(split_title(title)[0]) for title in table.header]
    for role in (each for each in ROLES if each not in roles):
        free = [
            n
            for n, name in enumerate(names)
            if n not in roles.values() and not _DAY.fullmatch(name)
        ]
        found = [n for n in free if re.fullmatch(_TITLES[role], names[n])]
        if role == "value":
            found = [n for n in free if names[n] in map(fold, choice.totals)] or found
        if len(found) > 1 and len({names[n] for n in found}) > 1:
            titles = " and ".join(brief(table.header[n]) for n in found[:2])
            raise InputError(
                f"{table.name}: both {titles} could be the {role}. Name one: columns = "
                f'{{ {role} = "..." }}.'
            )
        if len(found) == 1:
            roles[role] = found[0]
    return roles


def _picked(table: Table, rows: Mapping[str, Any]) -> Table:
    for title, wanted in rows.items():
        place = _place(table, title)
        words = {
            fold(f"{e:g}" if isinstance(e, float) else e)
            for e in (wanted if isinstance(wanted, list) else [wanted])
        }
        held = list(dict.fromkeys(cells[place] for _, cells in table.rows))
        if absent := words - set(map(fold, held)):
            raise InputError(
                f"{table.name}: no row has {title} = {min(absent)}. "
                f"{suggestion(min(absent), held[:30])}"
            )
        table = table._replace(rows=[row for row in table.rows if fold(row[1][place]) in words])
    return table


def _time_unit(title: str) -> str:
    name, unit = split_title(title)
    word = re.search(_CLOCK, fold(name)) or re.search(r"_(h|d)$", fold(name))
    return unit or (word[1] if word else "day" if fold(name) == "dpi" else "")


def _group_in(title: str, groups: Sequence[str]) -> str:
    """That of a column such as "PBS 3"."""
    starts = (
        each for each in groups if re.match(re.escape(fold(each)) + r"($|[\W_\d])", fold(title))
    )
    return max(starts, key=len, default="")


def _value_columns(
    table: Table, roles: dict[str, int], picked: set[int], source: Source
) -> list[int]:
    def holds_numbers(place: int) -> bool:
        return any(re.match(r"<?\s*[\d.,]", cells[place]) for _, cells in table.rows)

    others = [
        n for n, title in enumerate(table.header) if title and n not in {*roles.values(), *picked}
    ]
    if "value" not in roles:
        places = list(filter(holds_numbers, others))
        marks = summaries_among([split_title(table.header[n])[0] for n in places])
        own = [n for n, mark in zip(places, marks, strict=True) if not mark]
        own = own or [n for n in places if re.match("mean|av|median", fold(table.header[n]))][:1]
        if left := [table.header[n] for n in places if n not in own]:
            source.notes.append(
                f"{table.name}: left out the columns {', '.join(map(brief, left))}."
            )
        return own
    for place in others:
        words = {cells[place] for _, cells in table.rows}
        if 1 < len(words) <= len(table.rows) / 3 and not all(
            re.fullmatch(r"[\d.,eE+-]*", w) for w in words
        ):
            problem = (
                f"{table.name}: the column {table.header[place]} has {len(words)} values, "
                f"such as {brief(max(words))}"
            )
            cure = f'rows = {{ "{table.header[place]}" = "..." }}'
            if fold(table.header[place]) == "observableid":
                raise InputError(f"{problem}. Pick one: {cure}.")
            source.notes.append(f"{problem}, and their rows were pooled. To pick some, set {cure}.")
    return [roles["value"]]


def _cells(table: Table, choice: Choice, source: Source) -> Iterator[Cell]:
    roles, table = _roles(table, choice), _picked(table, choice.rows)
    table = table.without_summaries(
        [roles[each] for each in ROLES[:3] if each in roles] or [0], source
    )
    places = _value_columns(table, roles, {_place(table, each) for each in choice.rows}, source)
    days = {n: _DAY.fullmatch(split_title(table.header[n])[0]) for n in places}
    if not places or ("time" not in roles and not all(days.values())):
        lacking = "time" if places else "value"
        raise InputError(
            f"{table.name}: no column was found for the {lacking}. Name it: columns = "
            f'{{ {lacking} = "..." }}.'
        )
    *columns, times = table.with_points(
        [*places, roles.get("time", places[0])], choice.decimal, source
    )
    above = re.findall(r"[(\[]([^()\[\]]*?(?:m|L|l)(?:\^?[23²³])?|cells)[)\]]", table.above)
    group = table.sheet
    for row, (line, cells) in enumerate(table.rows):
        group = cells[roles["group"]] or group if "group" in roles else group  # a merged cell
        for place, values in zip(places, columns, strict=True):
            if is_missing(values[row]) or values[row].casefold() in _ENDED:
                continue
            (title, unit), own = split_title(table.header[place]), group
            animal = cells[roles["animal"]] if "animal" in roles else ""
            if day := "time" not in roles and days[place]:
                time, animal = (day[2] or day[3], day[1] or day[4]), animal or f"line {line}"
            else:
                time = times[row], _time_unit(table.header[roles["time"]])
                if "value" not in roles:
                    animal = (
                        title
                        if table.header.count(table.header[place]) == 1
                        else f"{title} {place}"
                    ) * (len(places) > 1)
                    own = group if "group" in roles else _group_in(title, choice.groups) or group
            yield Cell(
                f"{table.name}, line {line}:",
                own,
                animal,
                *time,
                values[row],
                title,
                unit or "".join(above[:1]),
            )


def read_curves(path: Path, source: Source, choice: Choice) -> list[Cell]:
    """Gaps, and rows and columns of means, are left out. A sheet is a group unless a column is."""
    named = set(map(fold, choice.columns.values()))

    def is_title(title: str) -> bool:
        name = fold(split_title(title)[0])
        known = any(re.fullmatch(pattern, name) for pattern in _TITLES.values())
        return bool(known or _DAY.fullmatch(name) or {fold(title), name} & named)

    def has_times(table: Table) -> bool:
        names = (fold(split_title(title)[0]) for title in table.header)
        return any(
            re.fullmatch(_TITLES["time"], e) or _DAY.fullmatch(e) or e in named for e in names
        )

    tables = read_tables(path, source, is_title, "a time, such as day or time (h)", choice.sheet)
    tables = list(filter(has_times, tables)) or tables  # a workbook may have a sheet of notes
    return [cell for table in tables for cell in _cells(table, choice, source)]
