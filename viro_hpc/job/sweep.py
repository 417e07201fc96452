"""Sweeps: the dimensions of a job, and the values along each."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal, localcontext
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from viro_hpc.errors import InputError, brief, fold, require, standard_keys, table
from viro_hpc.job import limits
from viro_hpc.job.keys import Keys, flattened
from viro_hpc.job.settings import DECLARED
from viro_hpc.model.names import IN_RESULTS
from viro_hpc.reading import values
from viro_hpc.reading.values import Count, Number, Record, Word, plain, tidy


@dataclass(frozen=True)
class Axis:
    """One dimension of a job. Each column holds a key's value at every place along it."""

    name: str
    columns: dict[str, list[Any]]
    labels: list[str] | None = None
    design: dict[str, Any] | None = None  # how a sample was drawn
    own: dict[str, dict[str, list[Any]]] = field(default_factory=dict)  # columns by experiment

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    def identity(self, place: int) -> dict[str, Any]:
        """What makes a place the same in a later, larger job. Samples may repeat a point."""
        row = {key: column[place] for key, column in self.columns.items()}
        if self.design is not None:
            row["sample"] = self.labels[place] if self.labels else place
        return row

    @property
    def has_own_seeds(self) -> bool:
        return bool(self.design and self.design.get("own_seeds"))

    def seed_offset(self, place: int) -> int:
        """What a patient adds to every seed. Its name decides, so that a cohort may grow.

        Part of the stored format. It has at most 15 digits, as a spreadsheet keeps no more.
        """
        name = str(self.labels[place] if self.labels else place).encode()
        return int.from_bytes(hashlib.blake2b(name, digest_size=6).digest(), "little")


class _Range(Record):
    start: Number = Field(alias="from")
    to: Number
    count: Count
    scale: Annotated[Literal["linear", "log"], Word] = "linear"


def _spaced(key: str, given: Any, where: str, keys: Keys) -> list[float]:
    fields = standard_keys(given, ["from", "to", "count", "scale"], f"{where} {key}")
    fields |= {
        end: keys.converted(key, fields[end], where) for end in ("from", "to") if end in fields
    }
    where = f"{where} {key}"
    span = values.validated(_Range, fields, where)
    require(span.count, limits.POINTS, f"values of {where}", "Lower the count.")
    if span.scale == "log" and min(span.start, span.to) <= 0:
        raise InputError(f"{where} is on a log scale, so from and to must be greater than 0.")
    gaps = max(span.count - 1, 1)
    with localcontext(prec=30):  # decimal arithmetic gives the same points on every machine
        start, end = Decimal(repr(span.start)), Decimal(repr(span.to))
        if span.scale == "log":
            ratio = (end / start) ** (Decimal(1) / gaps)
            return [tidy(float(start * ratio**place)) for place in range(span.count)]
        return [tidy(float(start + (end - start) * place / gaps)) for place in range(span.count)]


def require_sweepable(key: str, where: str) -> None:
    """Refuse a key that would change the shape of a result file."""
    if key in ("engine", "rules") or DECLARED.get(key, {}).get("table") in ("run", "output"):
        raise InputError(
            f"{where} {key} cannot vary within one result file. "
            "Give each value an [experiment.NAME] of its own."
        )


def column(key: str, given: Any, where: str, keys: Keys) -> list[Any]:
    """The validated values of a list or a range."""
    require_sweepable(key, where)
    given = _spaced(key, given, where, keys) if isinstance(given, Mapping) else plain(given)
    if not isinstance(given, list) or not given:
        raise InputError(
            f"{where} {key} must be a list of values, or {{ from = 1, to = 2, count = 5 }}."
        )
    if len(given) > 1000 and key in keys.parameters and set(map(type, given)) == {float}:
        for end in (np.min(given), np.max(given)):  # NaN is both
            keys.standard_value(key, end, where)
        return (np.array(given) + 0.0).tolist()
    return [keys.standard_value(key, value, where) for value in given]


def columns_of(lists: Mapping[Any, Any], where: str, keys: Keys) -> dict[str, list[Any]]:
    """Columns of equal length, from a table of keys."""
    columns: dict[str, list[Any]] = {}
    for given, listed in flattened(lists):
        key = keys.standard_key(given, where)
        if key in columns:
            raise InputError(f"{where} {key} is given twice. Remove one.")
        columns[key] = column(key, listed, where, keys)
    if len({len(listed) for listed in columns.values()}) != 1:
        sizes = ", ".join(f"{key} has {len(listed)}" for key, listed in columns.items())
        raise InputError(f"{where} needs lists of one length; {sizes or 'it has none'}.")
    return columns


def _group(name: Any, lists: Mapping[Any, Any], where: str, keys: Keys) -> Axis:
    try:
        name = values.name(name)
    except ValueError as error:
        raise InputError(f"{where} the group name {brief(name)} {error}.") from None
    if name in (*IN_RESULTS, *keys.model.densities, *keys.model.totals):
        raise InputError(f"{where} {name} is a name in the result file. Rename the group.")
    return Axis(name, columns_of(lists, f"{where} {name}:", keys))


def read_sweep(given: Any, where: str, keys: Keys) -> list[Axis]:
    """The axes of a [sweep] table."""
    axes: list[Axis] = []
    for name, listed in flattened(table(given, where)):
        is_group = isinstance(listed, Mapping) and not {"from", "to"} & set(map(fold, listed))
        if is_group and not keys.is_key(name):
            axes.append(_group(name, listed, where, keys))
        else:
            key = keys.standard_key(name, where)
            axes.append(Axis(key, {key: column(key, listed, where, keys)}))
        require(len(axes), limits.DIMENSIONS, "sweep dimensions", "Use [sample].")
        columns = list(axes[-1].columns.values())
        rows = list(zip(*columns, strict=True)) if columns[1:] else columns[0]
        if len(set(rows)) < len(rows):
            raise InputError(f"{where} {axes[-1].name} repeats a value. List each once.")
    require_disjoint(axes, where)
    return axes


def require_disjoint(axes: Iterable[Axis], where: str) -> None:
    """Refuse a key that two axes would both set."""
    seen: set[str] = set()
    for axis in axes:
        for key in {axis.name, *axis.columns}:
            # An entry's name may be in any case, but k and K are two parameters.
            if (same := fold(key) if "." in key else key) in seen:
                raise InputError(f"{where} {key} is varied twice. Remove one.")
            seen.add(same)
