"""The paper's figures: what each shows, and which experiments of the job `paper` it needs."""

from collections.abc import Iterable
from typing import NamedTuple

BASE = "table1"
_LINE = ("line_agents", "line_continuum")
_PLANE = ("plane_agents", "plane_continuum")


class Entry(NamedTuple):
    experiments: tuple[str, ...]
    caption: str


FIGURES = {
    1: Entry(("established",), "Speed of the infection wave in theory (a), and against U3 (b)."),
    2: Entry(_LINE, "Undirected agents on a line (mean of the seeds) against U3 and U2."),
    3: Entry(_LINE, "Pressure-driven agents on a line against P3 and U2, for both kinetics."),
    4: Entry(
        (*_LINE, "wide_agents", "wide_continuum", "line_contact", "line_fine"),
        "Low viral diffusion: undirected (a, b), and a wide infection under pressure (c).",
    ),
    5: Entry(
        ("fingers_agents", "fingers_continuum"), "Fingers of infection under pressure, one run."
    ),
    6: Entry(("well_mixed",), "The three-equation ODE: bifurcations (a) and solutions (b-d)."),
    7: Entry(
        _PLANE, "Oscillations with undirected movement: one run (a), and mean sections (b, c)."
    ),
    8: Entry(_PLANE, "Oscillations under pressure: one run (a), and mean sections (b, c)."),
    9: Entry(
        (*_PLANE, "plane_wide"), "Total cells: the mean of the agents against the continuum models."
    ),
    10: Entry(
        ("extinction_agents", "extinction_continuum"),
        "Final counts (a, b), and control probabilities with their Poissonian forms (c, d).",
    ),
    11: Entry(("extinction_continuum",), "Largest Poissonian TCP and ICP against the burst size."),
    12: Entry(
        (), "Speed of the infection wave against the burst size (a) and viral diffusion (b)."
    ),
    13: Entry((), "Speed of the infection wave against the density of the tissue that it enters."),
}


def experiments_for(figures: Iterable[int]) -> tuple[str, ...]:
    """Each experiment once, however many of the figures need it."""
    names = (name for number in figures for name in FIGURES[number].experiments)
    return tuple(dict.fromkeys([BASE, *names]))
