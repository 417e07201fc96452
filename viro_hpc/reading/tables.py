"""Tables in CSV files and workbooks, as laboratories in any locale keep them."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from viro_hpc.errors import InputError, brief, fold, require, suggestion
from viro_hpc.reading import limits
from viro_hpc.reading.text import Source
from viro_hpc.reading.workbooks import Exact, Row, is_workbook, sheets_of

_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ \xa0\u202f']\d{3})+([.,]\d+)?")
_MISSING = {
    "",
    "-",
    "--",
    "?",
    ".",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "nd",
    "n.d.",
    "null",
    "none",
}
_SUMMARY = re.compile(
    r"(group_|grand_|overall_)?(means?|averages?|avg|medians?|totals?|sums?|st(an)?d(ard)?\.?_?(dev|err)\w*\.?|std"
    r"|s\.?e\.?m\.?|variance|mittelwert|moyenne|promedio|summe|平均|合計|合计|среднее):?(_.*)?"
)
# These may also be a patient's initials or name, so they count only beside one of those.
_MAYBE_SUMMARY = re.compile(r"(s\.?[de]\.?|n|count|cv|%_?cv|min(imum)?|max(imum)?|range|iqr):?")


def is_missing(cell: str) -> bool:
    return cell.casefold().strip("\u2013\u2014") in _MISSING


def summaries_among(names: list[str]) -> list[bool]:
    """Which of the names of some rows or columns mark means, totals and the like."""
    sure = [bool(_SUMMARY.fullmatch(fold(name))) for name in names]
    beside = any(sure)
    maybe = (beside and bool(_MAYBE_SUMMARY.fullmatch(fold(name))) for name in names)
    return [one or other for one, other in zip(sure, maybe, strict=True)]


class Table(NamedTuple):
    """Every row has a cell for each title."""

    name: str
    header: list[str]
    rows: list[Row]
    semicolons: bool
    sheet: str = ""
    above: str = ""  # the text over the header

    def without_summaries(self, places: list[int], source: Source) -> "Table":
        """The rows that none of some columns marks as a mean or the like."""
        columns = [summaries_among([cells[place] for _, cells in self.rows]) for place in places]
        marked = [any(each[row] for each in columns) for row in range(len(self.rows))]
        if lines := [str(line) for line, _ in itertools.compress(self.rows, marked)]:
            source.notes.append(
                f"{self.name}: left out means, totals or spreads in line{'s' * (len(lines) > 1)} "
                f"{', '.join(lines[:10])}{', ...' * (len(lines) > 10)}."
            )
        if all(marked):
            raise InputError(f"{self.name} has only rows of means or totals. Rename them.")
        return self._replace(
            rows=[row for row, out in zip(self.rows, marked, strict=True) if not out]
        )

    def with_points(
        self, places: list[int], decimal: str | None, source: Source
    ) -> list[list[str]]:
        """Columns of numbers, with a decimal point and no thousands separator."""
        cells = [(line, cells[place]) for line, cells in self.rows for place in places]
        cells = [(line, cell) for line, cell in cells if not isinstance(cell, Exact)]
        mark = decimal or _decimal_mark(cells, self.semicolons, self.name)
        columns = [[(line, cells[place]) for line, cells in self.rows] for place in places]
        for line, cell in itertools.islice(() if decimal else _maybe_thousands(columns), 1):
            source.notes.append(
                f"{self.name}, line {line}: {cell} was read with '{mark}' as a decimal mark, but "
                f'beside whole hundreds it may mark thousands. Set decimal = "." or ",".'
            )
        return [[_with_point(cell, mark) for _, cell in column] for column in columns]


def _maybe_thousands(columns: list[list[tuple[int, str]]]) -> Iterator[tuple[int, str]]:
    """Cells such as 1.263, in a column that otherwise has whole numbers up to the hundreds."""
    for column in columns:
        typed = [each for each in column if not isinstance(each[1], Exact)]
        marked = [each for each in typed if _DECIMAL.fullmatch(each[1])]
        hundreds = any(re.fullmatch(r"[1-9]\d\d", cell) for _, cell in column)
        if hundreds and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in marked):
            yield from marked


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
                'Use one mark and no thousands separators, or set decimal = "." or ",".'
            )
    return mark


def _with_point(cell: str, mark: str) -> str:
    if isinstance(cell, Exact):
        return cell
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = re.sub(r"[^\d.,+-]", "", cell)
    thousands = re.escape("," if mark == "." else ".")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({thousands}\d{{3}})+({re.escape(mark)}\d+)?", cell):
        # Grouping is plain where a decimal mark or a second group follows, or the mark is known.
        cell = re.sub(thousands, "", cell)
    return cell.replace(mark, ".")


def _header(rows: Iterable[Row], is_title: Callable[[str], bool]) -> tuple[int, int, int]:
    """The row near the top that has the most known titles: how many, its width, and its place."""
    top = enumerate(itertools.islice(rows, 20))
    found = [(sum(map(is_title, cells)), sum(map(bool, cells)), place) for place, (_, cells) in top]
    return max(found, key=lambda each: (each[0], each[1] > 1, -each[2]), default=(0, 0, 0))


def _table(name: str, rows: list[Row], top: int, semicolons: bool, sheet: str = "") -> Table:
    above = " ".join(cell for _, cells in rows[:top] for cell in cells)
    (_, header), *rows = rows[top:]
    if not rows:
        raise InputError(f"{name} has no rows below its header.")
    for line, cells in rows:
        # An unnamed first column is a row index, as pandas and R write one.
        if any(cell for n, cell in enumerate(cells) if n and not "".join(header[n:][:1])):
            cure = "With decimal commas, separate the columns by semicolons."
            cure = "Give it one." if sheet else cure
            raise InputError(f"{name}, line {line}: a value has no column title. {cure}")
        cells.extend([""] * (len(header) - len(cells)))
    return Table(name, header, rows, semicolons and len(header) > 1, sheet, above)


def _in_text(path: Path, source: Source, is_title: Callable[[str], bool]) -> list[Table]:
    content = source.read(path, limits.TABLE_BYTES)
    require(content.count("\n") - 100, limits.TABLE_LINES, f"lines in {path.name}", "Split it.")
    try:
        headers = {mark: _header(_rows(content, mark), is_title) for mark in ";\t,|"}
        mark = max(
            headers, key=lambda each: (headers[each][0], headers[each][1] > 1, -headers[each][2])
        )
        rows = list(_rows(content, mark))
    except csv.Error as error:
        raise InputError(f"{path.name} is not a CSV table: {error}.") from None
    return [_table(path.name, rows, headers[mark][2], mark == ";")] if headers[mark][0] else []


def _in_workbook(path: Path, is_title: Callable[[str], bool], chosen: Any) -> list[Table]:
    sheets, found = sheets_of(path), []
    if chosen is not None:
        if not (
            named := {name: rows for name, rows in sheets.items() if fold(name) == fold(chosen)}
        ):
            raise InputError(
                f"{path.name} has no sheet {brief(chosen)}. {suggestion(str(chosen), sheets)}"
            )
        sheets = named
    for sheet, rows in sheets.items():
        titles, _, place = _header(rows, is_title)
        if titles and rows[place + 1 :]:
            name = f"{path.name}, sheet {sheet}" if len(sheets) > 1 else path.name
            found.append(_table(name, rows, place, False, sheet))
    return found


def read_tables(
    path: Path, source: Source, is_title: Callable[[str], bool], wanted: str, sheet: Any = None
) -> list[Table]:
    """The table of a file, or of each sheet that has one. `wanted` describes the known titles."""
    found = (
        _in_workbook(path, is_title, sheet)
        if is_workbook(path)
        else _in_text(path, source, is_title)
    )
    if not found:
        raise InputError(f"{path.name} has no header that names {wanted}.")
    return found
