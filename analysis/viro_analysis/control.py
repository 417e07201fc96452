"""Tumour and infection control probabilities (TCP and ICP)."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import betaincinv

from viro_analysis.results import by_seed, described, in_blocks, is_continuum

_COUNTED = {"tcp": "uninfected", "icp": "infected"}


def proportion(name: str, hits: xr.DataArray, runs: xr.DataArray, level: float) -> xr.Dataset:
    """A share of runs, with the ends of its Clopper-Pearson interval. NaN where there are none."""
    if not 0 < level < 1:
        raise ValueError(f"confidence = {level} must lie between 0 and 1, as 0.95 does.")
    some, tail = runs.where(runs > 0), (1 - level) / 2
    low = betaincinv(hits.clip(min=1), some - hits + 1, tail).where(hits > 0, 0 * some)
    high = betaincinv(hits + 1, (some - hits).clip(min=1), 1 - tail).where(hits < runs, some / some)
    interval = f"end of the {100 * level:g}% Clopper-Pearson interval"
    return xr.Dataset(
        {
            name: described(hits / some, "fraction of runs"),
            f"{name}_low": described(low, f"lower {interval}"),
            f"{name}_high": described(high, f"upper {interval}"),
        }
    )


def control_probabilities(results: xr.Dataset, confidence: float = 0.95) -> xr.Dataset:
    """The fractions of finished runs with no uninfected (`tcp`) and no infected (`icp`) cell.

    Each has `_low` and `_high` ends of an exact binomial interval. `runs` counts the runs used.
    """
    if is_continuum(results):
        raise ValueError("a continuum run never reaches zero cells. Use poissonian_control.")

    def count(block: xr.Dataset) -> xr.Dataset:
        counts = {name: (by_seed(block[kind]) == 0).sum("seed") for name, kind in _COUNTED.items()}
        last = block.uninfected.isel(time=-1, drop=True, missing_dims="ignore")
        return xr.Dataset(counts | {"runs": by_seed(last).count("seed")})

    empty = in_blocks(results[list(_COUNTED.values())], count, whole=["time"])
    runs = empty.runs
    control = proportion("tcp", empty.tcp, runs, confidence)
    control.update(proportion("icp", empty.icp, runs, confidence))
    control.tcp.attrs["long_name"] = "tumour control probability"
    control.icp.attrs["long_name"] = "infection control probability"
    return control.assign(runs=described(runs, "finished runs"))


def poissonian_control(results: xr.Dataset) -> xr.Dataset:
    """exp(-total) for `tcp` and `icp`. For agents, the total is the mean over the seeds."""
    totals = _mean_totals(results, list(_COUNTED.values()))
    return xr.Dataset(
        {
            name: described(xr.apply_ufunc(np.exp, -totals[kind]), f"Poissonian {name.upper()}")
            for name, kind in _COUNTED.items()
        }
    )


def control_over_time(results: xr.Dataset) -> xr.Dataset:
    """Counted for agents, and Poissonian for a continuum."""
    return (poissonian_control if is_continuum(results) else control_probabilities)(results)


def _mean_totals(results: xr.Dataset, names: list[str]) -> xr.Dataset:
    totals = results[names]
    if "seed" not in totals.dims:
        return totals.compute()

    def add_up(block: xr.Dataset) -> xr.Dataset:
        return block.sum("seed").assign(runs=block[names[0]].count("seed"))

    sums = in_blocks(totals, add_up, whole=["time"])
    return sums.drop_vars("runs") / sums.runs.where(sums.runs > 0)


def _from_first_peak(infected: NDArray[np.float64]) -> NDArray[np.bool_]:
    falling = np.diff(infected, append=-np.inf) < 0
    return np.logical_or.accumulate(falling, axis=-1)


def peak_control(results: xr.Dataset) -> xr.Dataset:
    """The largest `tcp` and `icp` over time: counted for agents, Poissonian for a continuum.

    The ICP counts only from the first peak of infected cells, since it starts at 1.
    """
    return peaks_of(control_over_time(results), results)


def peaks_of(control: xr.Dataset, results: xr.Dataset) -> xr.Dataset:
    late = xr.apply_ufunc(
        _from_first_peak,
        _mean_totals(results, ["infected"]).infected,
        input_core_dims=[["time"]],
        output_core_dims=[["time"]],
    )
    return xr.Dataset(
        {
            "tcp": described(control.tcp.max("time"), "largest TCP"),
            "icp": described(control.icp.where(late).max("time"), "largest ICP after the peak"),
        }
    )
