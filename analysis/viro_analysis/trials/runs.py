"""What a trial records of each run."""

import numpy as np
import xarray as xr

from viro_analysis.results import described, in_blocks
from viro_analysis.scales import as_size
from viro_hpc.model.outcomes import PROGRESSION, first_passage

RESPONSE = 0.3


def responses(
    results: xr.Dataset,
    progression: float = PROGRESSION,
    progression_size: float | None = None,
    response: float = RESPONSE,
    size: str = "cells",
    packing: float | None = None,
    response_from: float = 0,
) -> xr.Dataset:
    """Each run's `time_to_progression`, `progressed`, `best_response`, `responded` and burdens.

    A tumour progresses past `progression` times its starting burden, or past `progression_size`.
    One that does not is censored at the end. The best response is the lowest change in `size` after
    the start, and from the time `response_from` on, as a share of the start. A fall of `response`
    or more is a response.
    """
    if progression <= 1 or not 0 < response <= 1:
        raise ValueError("progression must be more than 1, and response a share such as 0.3.")
    if "time" not in results.dims or results.time.size < 2:
        raise ValueError("responses need totals at two or more times.")
    if not response_from <= (times := results.time.values)[-1]:
        raise ValueError(f"response_from = {response_from:g} is past the end, {times[-1]:g}.")
    assessed = slice(max(1, int(times.searchsorted(response_from * (1 - 1e-9)))), None)

    def of_each_run(block: xr.Dataset) -> xr.Dataset:
        burden = (block.uninfected + block.infected).transpose(..., "time")
        sized = as_size(burden, block.assign_attrs(results.attrs), size, packing)
        start, final = (burden.isel(time=place, drop=True) for place in (0, -1))
        time, passed = (
            first_passage(burden.values, times, progression * start.values)
            if progression_size is None
            else first_passage(sized.values, times, progression_size)
        )
        before = sized.isel(time=0, drop=True)
        best = sized.isel(time=assessed).min("time") / before.where(before > 0) - 1
        found = {
            "time_to_progression": start.copy(data=time),
            "progressed": start.copy(data=np.asarray(passed, float)),
            "best_response": best,
            "responded": (best <= -response).where(best.notnull()),
            "start_burden": start,
            "final_burden": final,
        }
        return xr.Dataset(found).where(final.notnull())

    runs = in_blocks(results[["uninfected", "infected"]], of_each_run, whole=["time"])
    units = {"time_to_progression": results.time.attrs.get("units", "h")}
    units |= {"start_burden": "cells", "final_burden": "cells"}
    return xr.Dataset(
        {
            str(name): described(values, str(name).replace("_", " "), units.get(str(name), "1"))
            for name, values in runs.items()
        },
        attrs={"end": float(times[-1])},
    )
