"""One tidy table of every experiment's totals."""

import math
from typing import Any

import pandas as pd
import xarray as xr

from viro_analysis.export import MOST_CSV_ROWS
from viro_analysis.results import in_blocks, model_of
from viro_analysis.scales import as_size


def _rows(results: xr.Dataset, means: bool) -> int:
    return int(results.uninfected.size // (results.sizes.get("seed", 1) if means else 1))


def totals_table(every: dict[str, xr.Dataset], choices: dict[str, Any]) -> tuple[pd.DataFrame, str]:
    """The table, and what had to be left out for a spreadsheet to hold it."""
    means = sum(_rows(each, False) for each in every.values()) > MOST_CSV_ROWS
    step, parts = math.ceil(sum(_rows(each, means) for each in every.values()) / MOST_CSV_ROWS), []
    for name, results in every.items():
        totals = results[list(model_of(results).totals)]
        totals = totals.isel(
            time=sorted({*range(0, results.time.size, step), results.time.size - 1})
        )
        if means and "seed" in totals.dims:
            totals = in_blocks(totals, lambda block: block.mean("seed"), whole=["seed", "time"])
        totals = totals.assign(burden=totals.uninfected + totals.infected)
        if size := choices.get("size"):
            totals[size] = as_size(totals.burden, results, size, choices.get("packing"))
        if choices.get("time") == "days":
            totals = totals.assign_coords(day=totals.time / 24)
        table = totals.to_dataframe(totals.uninfected.dims).reset_index().dropna(subset="burden")
        parts.append(table.assign(experiment=name))
    table = pd.concat(parts, ignore_index=True)
    values = {
        "burden",
        choices.get("size"),
        *(n for e in every.values() for n in model_of(e).totals),
    }
    order = {"experiment": 0, "seed": 2, "time": 3, "day": 4} | dict.fromkeys(values, 5)
    if "seed" in table:
        table["seed"] = pd.concat(
            [part.get("seed", pd.Series(index=part.index)).astype("Int64") for part in parts],
            ignore_index=True,
        )
    cuts = ["means over the seeds"] * means + [f"one record in {step}"] * (step > 1)
    note = f"To fit a spreadsheet, totals.csv holds {' and '.join(cuts)}." * bool(cuts)
    return table[sorted(table, key=lambda column: order.get(column, 1))], note
