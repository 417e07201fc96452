"""The bifurcation dataset of the well-mixed model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from viro_analysis.theory.cycles import limit_cycle
from viro_analysis.theory.equilibria import BRANCHES, hopf_points, natural_period, roots, states
from viro_analysis.theory.rates import UNITS, Settings, rates_of, require_rate

_UNITS = {"u": "cells/mm^d", "i": "cells/mm^d", "v": "virions/mm^d"}


def bifurcation(settings: Settings, key: str, values: Sequence[float]) -> xr.Dataset:
    """Equilibria and limit cycles along a rate parameter, and the special points in its range.

    u, i, v and `stable` are by `branch`. `u_min`, `u_max` (likewise i and v) and `period` describe
    the cycle, and are NaN where there is none. `hopf` and `transcritical` list the special points.
    """
    require_rate(settings, key, values)
    along = np.array(values, float)
    rates = [rates_of(settings, **{key: value}) for value in along]
    densities, stable = (np.array(part) for part in zip(*map(states, rates), strict=True))
    ranges, periods = np.full((along.size, 3, 2), np.nan), np.full(along.size, np.nan)
    guess = 0.5
    for place, each in enumerate(rates):
        if cycle := limit_cycle(each, guess):
            periods[place], ranges[place], guess = cycle
    extremes = densities[:, -1, :, None] * np.exp(ranges)

    def excess(value: float) -> float:
        at = rates_of(settings, **{key: value})
        return at.beta_tilde - at.q

    span = (along.min(), along.max()) if along.max() > 0 else (1.0, 1.0)
    hopf = hopf_points(settings, key, *span)
    at_hopf = [rates_of(settings, **{key: value}) for value in hopf]
    data: dict[str, Any] = {}
    for kind, (name, unit) in enumerate(_UNITS.items()):
        unit = unit.replace("^d", "" if settings.get("geometry") == "line" else "^2")
        data[name] = (key, "branch"), densities[..., kind], {"units": unit}
        data[f"{name}_min"] = key, extremes[:, kind, 0], {"units": unit}
        data[f"{name}_max"] = key, extremes[:, kind, 1], {"units": unit}
    unit_of_key = {"units": UNITS[key]}
    data |= {
        "stable": ((key, "branch"), stable),
        "period": (key, periods, {"units": "h"}),
        "hopf": ("hopf_point", hopf, unit_of_key),
        "hopf_period": ("hopf_point", [natural_period(each) for each in at_hopf], {"units": "h"}),
        "hopf_u": ("hopf_point", [states(each)[0][-1][0] for each in at_hopf]),
        "transcritical": ("transcritical_point", roots(excess, *span), unit_of_key),
    }
    return xr.Dataset(data, {key: (key, along, unit_of_key), "branch": BRANCHES}, {"key": key})
