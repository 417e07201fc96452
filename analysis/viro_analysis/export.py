"""Datasets as netCDF and CSV files."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

MOST_CSV_ROWS = 1_000_000


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that replaces a file when complete, also while a notebook holds the old one open."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".draft-{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _as_text(value: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    words = table.select_dtypes(exclude=["number", "bool"])
    table = table.assign(**{str(name): words[name].map(_as_text) for name in words})
    content = table.rename(columns=_as_text).to_csv(index=False, float_format="%.10g")
    with replacing(path) as draft:  # without the mark, Excel takes UTF-8 for its own code page
        draft.write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig", "replace"))


def write_dataset(data: xr.Dataset, stem: Path) -> None:
    """STEM.nc, and a CSV table for each set of dimensions that its variables have.

    The table of the first variable is STEM.csv, and each other is named for its first variable.
    A table too long for a spreadsheet is left out.
    """
    data = data.drop_encoding()
    with replacing(stem.with_suffix(".nc")) as draft:
        draft.write_bytes(data.to_netcdf(engine="h5netcdf"))  # HDF5 never meets a full disk
    groups: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for name, values in data.data_vars.items():
        groups[frozenset(values.dims)].append(name)
    for place, (dimensions, names) in enumerate(groups.items()):
        if math.prod(data.sizes[name] for name in dimensions) <= MOST_CSV_ROWS:
            part = data[names] if dimensions else data[names].expand_dims("row")
            table = part.to_dataframe(part[names[0]].dims).reset_index(drop=not dimensions)
            table = table[sorted(table, key=lambda column: column in names)]
            suffix = f"-{names[0]}.csv" if place else ".csv"
            write_csv(table, stem.with_name(stem.name + suffix))
