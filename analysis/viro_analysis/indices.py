"""Sobol and Morris sensitivity indices, through SALib."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from viro_analysis.burden import outcomes
from viro_analysis.results import described

# For each method: our name for an index, SALib's, and its meaning.
_INDICES = {
    "sobol-indices": [
        ("first_order", "S1", "first-order Sobol index"),
        ("total_order", "ST", "total Sobol index"),
    ],
    "morris": [
        ("mu_star", "mu_star", "mean absolute elementary effect"),
        ("mu", "mu", "mean elementary effect"),
        ("sigma", "sigma", "standard deviation of the elementary effects"),
    ],
}


def supports_indices(results: xr.Dataset) -> bool:
    design = json.loads(results.attrs.get("sample_design", "{}"))
    return design.get("method") in _INDICES and all(key in results.coords for key in design["keys"])


def _analyse(
    outcome: NDArray[Any], inputs: NDArray[Any], design: dict[str, Any], confidence: float
) -> NDArray[Any]:
    """For each index and key: its value, and the half-width of its interval."""
    from SALib.analyze import morris, sobol

    keys, names = design["keys"], [salib for _, salib, _ in _INDICES[design["method"]]]
    missing = np.full(len(keys), np.nan)
    problem = {"num_vars": len(keys), "names": keys, "bounds": [[0, 1]] * len(keys)}
    found: Any = {}
    if np.isfinite(outcome).all() and np.ptp(outcome) > 0:
        with np.errstate(all="ignore"):
            if design["method"] == "morris":
                levels = design["levels"]
                # The levels are the middles of equal shares, so a step is shorter than SALib's.
                whole = outcome * levels / (levels - 1)
                found = morris.analyze(
                    problem, inputs, whole, 500, confidence, num_levels=levels, seed=1
                )
            else:
                found = sobol.analyze(problem, outcome, False, 500, confidence, seed=1)
    return np.array([[found.get(name + part, missing) for part in ("", "_conf")] for name in names])


def sensitivity(
    results: xr.Dataset, of: xr.Dataset | None = None, confidence: float = 0.95
) -> xr.Dataset:
    """Indices by `outcome` and `parameter`, with bootstrap intervals from `_low` to `_high`.

    Sobol designs give `first_order` and `total_order`; Morris designs `mu_star`, `mu` and `sigma`,
    as the change over a key's whole range.
    `of` holds the outcomes along `sample`, by default those of `outcomes`. An outcome that is
    constant or lacks a point has NaN indices.
    """
    if not supports_indices(results):
        raise ValueError('indices need a [sample] with method = "sobol-indices" or "morris".')
    design = json.loads(results.attrs["sample_design"])
    # Morris's method needs only the direction in which each key moves.
    inputs = np.stack(
        [np.unique(results[key], return_inverse=True)[1] for key in design["keys"]], 1
    )
    found = xr.apply_ufunc(
        lambda outcome: _analyse(outcome, inputs.astype(float), design, confidence),
        (outcomes(results) if of is None else of).to_dataarray("outcome"),
        input_core_dims=[["sample"]],
        output_core_dims=[["index", "part", "parameter"]],
        vectorize=True,
    )
    indices = xr.Dataset(coords={"parameter": design["keys"]}, attrs={"method": design["method"]})
    for place, (name, _, meaning) in enumerate(_INDICES[design["method"]]):
        value, half = found.isel(index=place, part=0), found.isel(index=place, part=1)
        unit = "those of the outcome" if design["method"] == "morris" else "1"
        indices[name] = described(value, meaning, unit)
        if name not in ("mu", "sigma"):
            indices[f"{name}_low"] = described(value - half, "lower end of the interval", unit)
            indices[f"{name}_high"] = described(value + half, "upper end of the interval", unit)
    return indices
