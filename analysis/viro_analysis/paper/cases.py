"""Picking the paper's cases out of the results, also where a reader has changed the job."""

from typing import Any

import xarray as xr

from viro_analysis.paper.catalogue import BASE
from viro_analysis.profiles import section
from viro_analysis.results import settings_of

Results = dict[str, xr.Dataset]

LOW_KINETICS = {"alpha": 580.0, "q_v": 0.167}
HIGH_KINETICS = {"alpha": 3500.0, "q_v": 1.0}
SLOW_DIFFUSION = 1e-5
_USUAL: dict[str, Any] = {
    "movement": "undirected",
    "virus_model": "explicit",
    "D_v": 1e-2,
    "kinetics": 0,
}


def pick(results: xr.Dataset, **wanted: Any) -> xr.Dataset:
    """One sweep point: the nearest to what is wanted, and otherwise the paper's usual case."""
    for name, value in (_USUAL | wanted).items():
        if name in results.dims:
            labels = results[name].values.tolist()
            gaps = [
                value != each if isinstance(value, str) else abs(each - value) for each in labels
            ]
            results = results.isel({name: gaps.index(min(gaps))})
    return results


def reduced(results: xr.Dataset, **wanted: Any) -> xr.Dataset:
    """The two-equation model at a point."""
    return pick(results, virus_model="quasi-steady", **wanted)


def base(results: Results) -> dict[str, Any]:
    """Table 1 for the theory: undirected cells and an explicit virus."""
    return settings_of(results[BASE]) | {"movement": "undirected", "virus": "explicit"}


def at_time(results: xr.Dataset, time: float) -> xr.Dataset:
    return results.sel(frame=time, method="nearest")


def mean_section(results: xr.Dataset, time: float) -> xr.Dataset:
    """u, i and v along x, as a mean over any seeds."""
    fields = section(at_time(results, time))
    return fields.mean("field_seed", keep_attrs=True) if "field_seed" in fields.dims else fields


def mean_total(results: xr.Dataset, name: str) -> xr.DataArray:
    return results[name].mean("seed") if "seed" in results.dims else results[name].compute()


def model_name(results: xr.Dataset) -> str:
    """U3, P3, U2 or P2."""
    settings = settings_of(results)
    return settings["movement"][0].upper() + ("3" if settings["virus"] == "explicit" else "2")


def kinetics_label(settings: dict[str, Any]) -> str:
    return rf"$\alpha$ = {settings['alpha']:g}, $q_v$ = {settings['q_v']:g}"
