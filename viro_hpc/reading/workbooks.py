"""The sheets of an Excel or OpenDocument workbook, as rows of text."""

import re
import zipfile
from pathlib import Path
from typing import Any

from viro_hpc.errors import InputError, require
from viro_hpc.reading import limits

Row = tuple[int, list[str]]  # a line number and its cells
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>')


class Exact(str):
    """A cell that the workbook holds as a number, so that no decimal mark is in doubt."""


def is_workbook(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    except OSError:
        return False


def _require_small(path: Path) -> None:
    """The reader holds a sheet as a full rectangle, out to its furthest cell."""
    cure = "Save the table on its own."
    require(path.stat().st_size, limits.TABLE_BYTES, f"bytes in {path.name}", cure)
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            parts = [each for each in archive.infolist() if each.filename.endswith(".xml")]
            size = sum(each.file_size for each in parts)
            require(size, 4 * limits.TABLE_BYTES, f"unpacked bytes in {path.name}", cure)
            for part in parts:
                cells = _FILLED_CELL.findall(archive.read(part))
                rows = max((int(row) for _, row in cells), default=0)
                last = max((column for column, _ in cells), key=lambda c: (len(c), c), default=b"")
                columns = sum((letter - 64) * 26**n for n, letter in enumerate(reversed(last)))
                require(rows * columns, 30 * limits.TABLE_LINES, f"cells in {path.name}", cure)


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(repr(value).removesuffix(".0"))
    return str(value).strip()


def sheets_of(path: Path) -> dict[str, list[Row]]:
    """The rows that hold anything, of each sheet that is not hidden."""
    import python_calamine as calamine

    try:
        _require_small(path)
        with path.open("rb") as file:  # by its contents, whatever its name ends in
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {
            each.name: book.get_sheet_by_name(each.name).to_python(skip_empty_area=False)
            for each in book.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
        }
    except (calamine.CalamineError, zipfile.BadZipFile, OSError, RuntimeError) as error:
        raise InputError(
            f"{path.name} is not a whole workbook, or has a password: {error}. Save it again."
        ) from None
    found = {
        name: enumerate(([*map(_cell, row)] for row in rows), 1) for name, rows in sheets.items()
    }
    return {name: [row for row in rows if any(row[1])] for name, rows in found.items()}
