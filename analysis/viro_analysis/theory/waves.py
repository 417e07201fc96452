"""Speeds of the travelling fronts of the paper's model. Each is NaN where no such wave exists."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from viro_analysis.theory.equations import Settings, equations_of, system_in

PAPERS_ONLY = "beta_tilde and the wave speeds are derived for the paper's rules, not this model's"


class _Rates(NamedTuple):
    q: float
    q_v: float
    beta_tilde: float
    K: float
    explicit: bool


def _require_papers(settings: Settings) -> None:
    if not system_in(settings).is_papers:
        raise ValueError(f"{PAPERS_ONLY}.")


def _rates(settings: Settings) -> _Rates:
    _require_papers(settings)
    if not all(settings.get(key, 1) > 0 for key in ("p", "q", "q_v")):
        raise ValueError("the theory needs p, q and q_v to be greater than 0.")
    equations = equations_of(settings)
    case = equations.cases(settings)
    q, q_v, infectivity, capacity = (float(case[key][0]) for key in _Rates._fields[:4])
    return _Rates(q, q_v, infectivity, capacity, equations.steady is None)


def beta_tilde(settings: Settings) -> float:
    """The cell-to-cell infection rate (1/h), beta alpha q / q_v."""
    return _rates(settings).beta_tilde


def tumour_speed(settings: Settings, density: float | None = None) -> float:
    """Speed (mm/h) of the tumour's front. Under pressure it falls with the density behind it."""
    _require_papers(settings)
    if settings["movement"] == "undirected":
        return 2 * math.sqrt(settings["D_U"] * settings["p"])
    fullness = 1 if density is None else density / settings["K"]
    return math.sqrt(settings["D_P"] * settings["p"] * fullness / 2)


def why_no_infection_wave(settings: Settings, density: float | None = None) -> str | None:
    rates = _rates(settings)
    if settings["movement"] == "pressure":
        return "the theory of infection waves covers undirected movement only"
    if rates.beta_tilde * (1 if density is None else density / rates.K) <= rates.q:
        return "no infection wave exists, as infected cells die faster than they infect"
    if not settings["D_U"] + settings["D_v"] * rates.explicit:
        return "no infection wave exists, as nothing moves"
    return None


def infection_speed(settings: Settings, density: float | None = None) -> float:
    """Least speed (mm/h) of an infection entering uninfected tissue of a density; by default K.

    It is the minimum, over the front's decay rate, of the principal eigenvalue over that rate.
    """
    if why_no_infection_wave(settings, density):
        return math.nan
    rates, motility, diffusion = _rates(settings), settings["D_U"], settings["D_v"]
    infection = rates.beta_tilde * (1 if density is None else density / rates.K)
    if not rates.explicit:
        return 2 * math.sqrt(motility * (infection - rates.q))

    def speed(log_decay: float) -> float:
        decay = math.exp(log_decay)
        cells, virus = motility * decay**2 - rates.q, diffusion * decay**2 - rates.q_v
        mean, gap = (cells + virus) / 2, math.sqrt((cells - virus) ** 2 / 4 + infection * rates.q_v)
        # The second form avoids cancelling two nearly equal terms.
        growth = mean + gap if mean > 0 else (infection * rates.q_v - cells * virus) / (gap - mean)
        return growth / decay

    grid = math.log(rates.q / max(motility, diffusion)) / 2 + np.arange(-25.0, 26.0)
    best = min(grid, key=speed)
    return float(minimize_scalar(speed, bounds=(best - 1, best + 1), options={"xatol": 1e-8}).fun)


def front_density(settings: Settings) -> float:
    """The uninfected density (cells/mm^d) at which the infection keeps pace with the tumour."""
    rates, pace = _rates(settings), tumour_speed(settings)
    if not infection_speed(settings) >= pace > 0:
        return math.nan

    def lead(density: float) -> float:
        return float(np.nan_to_num(infection_speed(settings, density))) - pace

    return float(brentq(lead, rates.K * rates.q / rates.beta_tilde, rates.K, rtol=1e-12))
