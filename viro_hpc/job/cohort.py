"""A CSV table of virtual patients, as spreadsheets in any locale save it."""

import csv
import difflib
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.job import keys, limits, sweep
from viro_hpc.job.settings import DECLARED
from viro_hpc.job.sweep import Axis
from viro_hpc.job.text import Source
from viro_hpc.job.values import brief, fold, text

Row = tuple[int, list[str]]  # a line number and its cells

_LABELS = {"id", "name", "label", "patient", "patient_id", "sample"}
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ \xa0\u202f']\d{3})+([.,]\d+)?")


def _rows(content: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\u200b") for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _header(content: str, path: Path) -> tuple[str, int]:
    """The delimiter, and the place among the non-empty rows, that show the most settings."""
    found = [
        (sum(map(keys.is_key, cells)), -place, delimiter)
        for delimiter in ";\t,|"
        for place, (_, cells) in enumerate(itertools.islice(_rows(content, delimiter), 20))
    ]
    settings, place, delimiter = max(found, key=lambda each: each[:2], default=(0, 0, ""))
    if not settings:
        raise InputError(f"{path.name} has no header that names a setting, such as id,alpha,q_v.")
    return delimiter, -place


def _decimal_mark(cells: list[tuple[int, str]], semicolons: bool, name: str) -> str:
    """The decimal mark that the numbers prove, or that the delimiter implies."""
    marked = [(line, cell, match[1]) for line, cell in cells if (match := _DECIMAL.fullmatch(cell))]
    proven = {mark for _, cell, mark in marked if not _MAYBE_THOUSANDS.fullmatch(cell)}
    mark = min(proven, default="," if semicolons else ".")
    for line, cell, used in marked:
        if used != mark:
            raise InputError(
                f"{name}, line {line}: in {cell}, '{used}' could mark decimals or thousands. "
                'Use one mark and no thousands separators, or set decimal = "." or "," in [sample].'
            )
    return mark


def _with_point(cell: str, mark: str) -> str:
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = re.sub(r"[^\d.,+-]", "", cell)
    thousands = re.escape("," if mark == "." else ".")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({thousands}\d{{3}})+({re.escape(mark)}\d+)?", cell):
        # Grouping is plain where a decimal mark or a second group follows, or the mark is known.
        cell = re.sub(thousands, "", cell)
    return cell.replace(mark, ".")


def _remarks(header: list[str], rows: list[Row], ignored: list[Any]) -> list[str]:
    """Columns of free text. One of numbers, or titled much like a setting, may be a misspelling."""
    known = {*_LABELS, *map(fold, ignored), ""}
    return [
        title
        for place, title in enumerate(header)
        if fold(title) not in known
        and not keys.is_key(title)
        and not difflib.get_close_matches(fold(title), DECLARED)
        and not any(re.match(r"[+-]?[\d.,]", "".join(cells[place:][:1])) for _, cells in rows)
    ]


def _roles(header: list[str], ignore: list[Any], name: str) -> tuple[dict[str, int], int | None]:
    """The column of each setting, and that of the labels."""
    skipped = {fold(title) for title in ignore}
    places: dict[str, int] = {}
    label = None
    for place, title in enumerate(header):
        if not title or fold(title) in skipped:
            continue
        if fold(title) in _LABELS and label is None:
            label = place
            continue
        try:
            key = keys.standard_key(title, f"{name}: the column")
        except InputError as error:
            raise InputError(f"{error} To skip it, list it under ignore in [sample].") from None
        if places.setdefault(key, place) != place:
            raise InputError(f"{name}: the column {key} appears twice. Remove one.")
        sweep.require_sweepable(key, f"{name}:")
    if not places:
        raise InputError(f"{name}: every setting's column is ignored.")
    return places, label


def _labels(rows: list[Row], place: int, name: str) -> list[str]:
    lines: dict[str, int] = {}
    for line, cells in rows:
        label = text(cells[place])
        if not label or lines.setdefault(label, line) != line:
            raise InputError(
                f"{name}, line {line}: the name {brief(label)} is empty or used twice."
            )
    return list(lines)


def read_cohort(path: Path, source: Source, decimal: Any = None, ignore: Any = "") -> Axis:
    """One point for each row. A column named id, name, label or patient labels them."""
    if decimal not in (None, ".", ","):
        raise InputError('[sample] decimal must be "." or ",".')
    content, name = source.read(path, limits.TABLE_BYTES), path.name
    limits.require(content.count("\n") - 100, limits.POINTS, f"lines in {name}", "Split it.")
    try:
        delimiter, skip = _header(content, path)
        (_, header), *rows = itertools.islice(_rows(content, delimiter), skip, None)
    except csv.Error as error:
        raise InputError(f"{name} is not a CSV table: {error}.") from None
    skipped = ignore if isinstance(ignore, list) else [ignore]
    if remarks := _remarks(header, rows, skipped):
        source.notes.append(f"{name}: left out the text in {', '.join(map(brief, remarks))}.")
    places, label = _roles(header, skipped + remarks, name)
    if not rows:
        raise InputError(f"{name} has no rows below its header.")
    for line, cells in rows:
        # An unnamed first column is a row index, as pandas and R write one.
        if any(
            cell for place, cell in enumerate(cells) if place and not "".join(header[place:][:1])
        ):
            raise InputError(
                f"{name}, line {line}: a value has no column title. "
                "With decimal commas, separate the columns by semicolons."
            )
        cells.extend([""] * (len(header) - len(cells)))
    numbers = [(line, cells[place]) for line, cells in rows for place in places.values()]
    mark = decimal or _decimal_mark(numbers, delimiter == ";" and len(header) > 1, name)
    columns = {
        key: [
            keys.standard_value(key, _with_point(cells[place], mark), f"{name}, line {line}:")
            for line, cells in rows
        ]
        for key, place in places.items()
    }
    labels = None if label is None else _labels(rows, label, name)
    return Axis("sample", columns, labels, {"method": "table"})
