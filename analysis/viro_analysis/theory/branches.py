"""The bifurcation dataset of a well-mixed model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from viro_analysis.theory.crossings import Crossing, Path
from viro_analysis.theory.cycles import limit_cycle
from viro_analysis.theory.equations import Array, Settings, equations_of, some, unit_in


def _spiralling(path: Path, place: int) -> Array | None:
    """An equilibrium from which orbits can leave only by spiralling."""
    eigenvalues, states = path.branches.eigenvalues[:, place], path.branches.states[:, place]
    leaving = eigenvalues.real >= 0
    spirals = leaving.any(axis=0) & ~(leaving & (eigenvalues.imag == 0)).any(axis=0)
    return states[:, spirals.argmax()] if spirals.any() else None


def _cycles(path: Path, places: Any) -> tuple[Array, dict[str, Array], list[float]]:
    """Periods, each density's least and greatest values, and where no simple cycle was found."""
    equations, guess, lost = path.equations, 0.5, []
    periods = np.full(len(places), np.nan)
    ranges = {name: np.full((len(places), 2), np.nan) for name in equations.system.model.densities}
    for row, place in enumerate(places):
        if (state := _spiralling(path, place)) is None:
            continue
        case = some(path.cases, [place])
        try:
            periods[row], states, guess = limit_cycle(equations, case, state, guess)
        except ArithmeticError:
            lost.append(float(path.grid[place]))
            continue
        for name, values in equations.densities(case, states).items():
            ranges[name][row] = values.min(), values.max()
    return periods, ranges, lost


def _curves(path: Path, u: Array, special: list[Crossing]) -> tuple[Array, Array, Any]:
    """u on the fine grid with the special points put in, and whether it is stable up to each value.

    A branch that starts or ends beside a special point is joined to it.
    """
    along, stable = path.grid, path.branches.stable
    for each in special:
        after = min(max(1, int(along.searchsorted(each.value))), along.size - 1)
        ends, at = u[after - 1 : after + 1], _u_of(path, each)
        share = (each.value - along[after - 1]) / (along[after] - along[after - 1] or 1)
        row = ends[0] + share * (ends[1] - ends[0])
        row[np.isnan(ends).sum(axis=0) == 1] = row[each.branch] = at
        along, u = np.insert(along, after, each.value), np.insert(u, after, row, 0)
        stable = np.insert(stable, after, stable[after - 1], 0)
    return along, u, stable


def _u_of(path: Path, crossing: Crossing) -> float:
    return float(dict(zip(path.equations.names, crossing.state, strict=True)).get("u", np.nan))


def bifurcation(settings: Settings, key: str, values: Sequence[float]) -> xr.Dataset:
    """Equilibria and limit cycles along a rate parameter, and the special points in its range.

    Each density and `stable` are by `branch`. `u_min`, `u_max` (likewise the other densities) and
    `period` describe the cycle, and are NaN where there is none. `hopf` and `transcritical` list
    the special points. `curve_u` and `curve_stable` are for drawing, on a fine grid through those.
    """
    (equations := equations_of(settings)).require_rate(settings, key, values)
    path, unit = Path(settings, key, values), unit_in(settings, key)
    places, found = path.grid.searchsorted(values), path.branches
    periods, ranges, lost = _cycles(path, places)
    densities = equations.densities(some(path.cases, np.s_[:, None]), found.states)
    data: dict[str, Any] = {}
    for name, states in densities.items():
        data[name] = (key, "branch"), states[places], unit_in(settings, name)
        data[f"{name}_min"] = key, ranges[name][:, 0], unit_in(settings, name)
        data[f"{name}_max"] = key, ranges[name][:, 1], unit_in(settings, name)
    data["stable"] = (key, "branch"), found.stable[places]
    data["period"] = key, periods, {"units": "h"}
    special = {"hopf": path.hopf_points(), "transcritical": path.transcritical_points()}
    for name, points in special.items():
        data[name] = f"{name}_point", [each.value for each in points], unit
        data[f"{name}_u"] = f"{name}_point", [_u_of(path, each) for each in points]
    data["hopf_period"] = "hopf_point", [each.period for each in special["hopf"]], {"units": "h"}
    along, u, stable = _curves(path, densities["u"], [*special["hopf"], *special["transcritical"]])
    data |= {"curve_u": (("curve", "branch"), u), "curve_stable": (("curve", "branch"), stable)}
    notes = found.notes + [f"no simple cycle was found at {key} = {each:g}" for each in lost[:3]]
    coordinates = {key: (key, np.array(values, float), unit), "curve": ("curve", along, unit)}
    attributes = {"key": key, "notes": "; ".join(notes)}
    return xr.Dataset(data, coordinates | {"branch": found.names}, attributes)
