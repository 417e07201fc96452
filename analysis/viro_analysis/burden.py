"""How many cells an ensemble holds: at the end, over time, and at its lowest."""

import functools
import operator
import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from viro_analysis.control import proportion
from viro_analysis.results import by_seed, described, in_blocks, is_continuum, model_of
from viro_analysis.scales import as_size
from viro_hpc.model.sizes import SIZES


def _quantiles(values: xr.DataArray, shares: Sequence[float], over: str) -> xr.DataArray:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # no finished run
        return values.quantile(shares, over, skipna=bool(values.isnull().any()))


def violin(
    results: xr.Dataset,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    confidence: float = 0.95,
) -> xr.Dataset:
    """Each run's `final` count of tumour cells, its `quantiles`, and the `extinct_fraction`.

    Tumour cells are the uninfected and the infected. A tumour is extinct with none uninfected.
    """
    end = results[["uninfected", "infected"]].isel(time=-1).compute()
    uninfected = by_seed(end.uninfected)
    final, runs = uninfected + by_seed(end.infected), uninfected.notnull().sum("seed")
    return proportion("extinct_fraction", (uninfected == 0).sum("seed"), runs, confidence).assign(
        final=described(final, "tumour cells at the end", "cells"),
        final_uninfected=described(uninfected, "uninfected cells at the end", "cells"),
        quantiles=described(_quantiles(final, quantiles, "seed"), "of the final count", "cells"),
        runs=described(runs, "finished runs"),
    )


def ensemble(
    results: xr.Dataset,
    band: float = 0.9,
    names: Sequence[str] | None = None,
    packing: float | None = None,
) -> xr.Dataset:
    """Mean, standard deviation and central band of the finished runs, along `statistic`.

    Its values are mean, sd, low and high. `names` are by default all totals, and may also hold
    stored densities, "burden" for the uninfected and the infected together, and any `size`.
    """
    summaries, model = xr.Dataset(), model_of(results)
    for name in model.totals if names is None else names:
        over = "field_seed" if name in model.densities else "seed"
        derived = name in ("burden", *SIZES) and name not in results
        parts = ["uninfected", "infected"] if derived else [name]

        def summarise(block: xr.Dataset, name: str = name, over: str = over) -> xr.Dataset:
            values = functools.reduce(operator.add, block.data_vars.values())
            if name in SIZES and name not in block:
                values = as_size(values, block.assign_attrs(results.attrs), name, packing)
            values = values if over in block.dims else values.expand_dims(over)
            low, high = _quantiles(values, [(1 - band) / 2, (1 + band) / 2], over)
            mean, runs = values.mean(over), values.count(over)
            variance = ((values - mean) ** 2).sum(over) / (runs - 1).where(runs > 1)
            parts = [mean, variance**0.5, low.drop_vars("quantile"), high.drop_vars("quantile")]
            return xr.concat(parts, "statistic", coords="minimal", compat="override").to_dataset(
                name=name
            )

        summaries[name] = in_blocks(results[parts], summarise, whole=[over])[name]
        meaning = {"long_name": "tumour cells"} if name not in results else {}
        if derived and name in SIZES:
            meaning = {"long_name": f"tumour {name}", "units": SIZES[name]}
        summaries[name].attrs = results[parts[0]].attrs | meaning
    return summaries.assign_coords(statistic=["mean", "sd", "low", "high"])


def outcomes(results: xr.Dataset) -> xr.Dataset:
    """`final_burden`, `minimum_burden` and `extinction_probability` at each sweep point.

    Burdens are means over the seeds. A continuum's probability is its largest Poissonian TCP.
    """

    def of_each_run(block: xr.Dataset) -> xr.Dataset:
        burden, fewest = block.uninfected + block.infected, block.uninfected.min("time")
        left = block.uninfected.isel(time=-1, drop=True)
        extinct = np.exp(-fewest) if is_continuum(results) else (left == 0).where(left >= 0)
        final = burden.isel(time=-1, drop=True)
        return xr.Dataset({"final": final, "minimum": burden.min("time"), "extinct": extinct})

    runs = in_blocks(results[["uninfected", "infected"]], of_each_run, whole=["time"])
    mean = runs.mean("seed") if "seed" in runs.dims else runs
    return xr.Dataset(
        {
            "final_burden": described(mean.final, "final burden", "cells"),
            "minimum_burden": described(mean.minimum, "minimum burden", "cells"),
            "extinction_probability": described(mean.extinct, "extinction probability"),
        }
    )
