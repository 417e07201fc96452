"""CSV tables, as spreadsheets in any locale save them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from viro_hpc.errors import InputError, require
from viro_hpc.reading import limits
from viro_hpc.reading.text import Source

Row = tuple[int, list[str]]  # a line number and its cells

_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ \xa0\u202f']\d{3})+([.,]\d+)?")


class Table(NamedTuple):
    """Every row has a cell for each title."""

    name: str
    header: list[str]
    rows: list[Row]
    semicolons: bool

    def with_points(self, places: list[int], decimal: str | None) -> list[list[str]]:
        """Columns of numbers, with a decimal point and no thousands separator."""
        cells = [(line, cells[place]) for line, cells in self.rows for place in places]
        mark = decimal or _decimal_mark(cells, self.semicolons, self.name)
        return [[_with_point(cells[place], mark) for _, cells in self.rows] for place in places]


def _rows(content: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\u200b") for cell in row]
        if any(cells):
            yield reader.line_num, cells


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


def _header(content: str, is_title: Callable[[str], bool]) -> tuple[str, int] | None:
    """The delimiter, and the place among the non-empty rows, that show the most known titles."""
    found = [
        (sum(map(is_title, cells)), -place, delimiter)
        for delimiter in ";\t,|"
        for place, (_, cells) in enumerate(itertools.islice(_rows(content, delimiter), 20))
    ]
    titles, place, delimiter = max(found, key=lambda each: each[:2], default=(0, 0, ""))
    return (delimiter, -place) if titles else None


def read_table(path: Path, source: Source, is_title: Callable[[str], bool], wanted: str) -> Table:
    """The table under the header that has the most known titles. `wanted` describes those."""
    content, name = source.read(path, limits.TABLE_BYTES), path.name
    require(content.count("\n") - 100, limits.TABLE_LINES, f"lines in {name}", "Split it.")
    try:
        if not (found := _header(content, is_title)):
            raise InputError(f"{name} has no header that names {wanted}.")
        (_, header), *rows = itertools.islice(_rows(content, found[0]), found[1], None)
    except csv.Error as error:
        raise InputError(f"{name} is not a CSV table: {error}.") from None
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
    return Table(name, header, rows, found[0] == ";" and len(header) > 1)
