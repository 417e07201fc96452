"""The theory's main figures for one set of parameters."""

import math
from typing import Any

from viro_analysis.theory import waves
from viro_analysis.theory.equilibria import coexistence, hopf_points, states
from viro_analysis.theory.rates import Settings, rates_of


def summary(settings: Settings) -> dict[str, Any]:
    """What `viro theory` prints. A figure that does not exist is None, and `notes` says why."""
    rates, notes = rates_of(settings), []
    values, stable = states(rates)
    branch = 2 if coexistence(rates) else 1
    if branch == 1:
        notes.append("beta_tilde is at most q, so the infection dies out")
    hopf = []
    if settings["beta"] > 0:
        threshold = rates.q_v / settings["beta"]
        hopf = hopf_points({**settings, "beta_tilde": None}, "alpha", threshold, threshold * 1e9)
    if not hopf:
        notes.append("no burst size makes this model oscillate")
    speed, density = waves.infection_speed(settings), waves.front_density(settings)
    if reason := waves.why_no_infection_wave(settings):
        notes.append(reason)
    elif math.isnan(density):
        notes.append("at no density up to K does the infection travel at the tumour's speed")
    return {
        "beta_tilde": rates.beta_tilde,
        "equilibrium": dict(zip("uiv", values[branch], strict=True)),
        "stable": bool(stable[branch]),
        "hopf_alpha": hopf[0] if hopf else None,
        "tumour_speed": waves.tumour_speed(settings),
        "infection_speed": None if math.isnan(speed) else speed,
        "front_density": None if math.isnan(density) else density,
        "notes": notes,
    }
