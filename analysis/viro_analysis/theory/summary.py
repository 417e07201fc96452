"""The theory's main figures for one set of parameters."""

import math
from typing import Any

import numpy as np

from viro_analysis.theory import waves
from viro_analysis.theory.crossings import Path
from viro_analysis.theory.equations import Settings, equations_of, system_in
from viro_analysis.theory.equilibria import equilibria

_KEYS = ("beta_tilde", "equilibrium", "stable", "hopf_alpha")
_WAVES = ("tumour_speed", "infection_speed", "front_density")


def _equilibrium(settings: Settings, notes: list[str]) -> dict[str, Any]:
    """A stable one if there is one, and of those the one with the most densities."""
    found = equilibria(settings)
    states = found.drop_vars("stable").to_dataarray().transpose("branch", ...)
    present, stable = (states > 0).sum("variable").values, found.stable.values
    notes += filter(None, found.attrs["notes"].split("; "))
    if not (exists := np.flatnonzero(states.notnull().any("variable"))).size:
        raise ValueError("no equilibrium was found.")
    chosen = max(exists, key=lambda branch: (stable[branch], present[branch]))
    if stable.sum() > 1:
        notes.append(f"{stable.sum()} equilibria are stable, so the start decides which is reached")
    if not str(found.branch.values[chosen]).startswith("coexistence"):
        notes.append("the infection dies out")
    values = zip(states["variable"].values.tolist(), states.values[chosen].tolist(), strict=True)
    state = {name: value for name, value in values if not math.isnan(value)}
    return {"equilibrium": state, "stable": bool(stable[chosen])}


def _hopf_alpha(settings: Settings, notes: list[str]) -> float | None:
    equations = equations_of(settings)
    given = dict(settings)
    if not equations.system.is_papers:  # beta stays as beta_tilde has set it
        given["beta"] = float(equations.cases(settings)["beta"][0])
    scale = given["q_v"] / given["beta"] if given["q_v"] * given["beta"] else 1.0
    span = scale * 1e-3, scale * 1e9
    if found := Path(given | {"beta_tilde": None}, "alpha", span).hopf_points():
        return found[0].value
    notes.append(f"no burst size from {span[0]:.3g} to {span[1]:.3g} gives a Hopf point")
    return None


def _of_papers_rules(settings: Settings, notes: list[str]) -> dict[str, float | None]:
    speed, density = waves.infection_speed(settings), waves.front_density(settings)
    if reason := waves.why_no_infection_wave(settings):
        notes.append(reason)
    elif math.isnan(density):
        notes.append("at no density up to K does the infection travel at the tumour's speed")
    figures = waves.beta_tilde(settings), waves.tumour_speed(settings), speed, density
    pairs = zip(("beta_tilde", *_WAVES), figures, strict=True)
    return {name: None if math.isnan(value) else value for name, value in pairs}


def summary(settings: Settings) -> dict[str, Any]:
    """What `viro theory` prints. A figure that does not exist is None, and `notes` says why."""
    figures: dict[str, Any] = dict.fromkeys([*_KEYS, *_WAVES])
    notes: list[str] = []
    if system_in(settings).is_papers:
        figures |= _of_papers_rules(settings, notes)
    else:
        notes.append(waves.PAPERS_ONLY)
    try:
        figures |= _equilibrium(settings, notes)
        figures["hopf_alpha"] = _hopf_alpha(settings, notes)
    except ValueError as error:
        notes.append(str(error).removesuffix("."))
    return figures | {"notes": notes}
