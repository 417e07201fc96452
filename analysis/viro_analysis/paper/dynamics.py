"""Figs. 6, 10 and 11: the well-mixed model, and extinction."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from viro_analysis.control import peak_control
from viro_analysis.figures import style
from viro_analysis.figures.diagrams import draw_branches
from viro_analysis.figures.ensembles import Series, control_figure
from viro_analysis.paper import cases
from viro_analysis.paper.cases import Results, pick
from viro_analysis.results import settings_of
from viro_analysis.theory.branches import bifurcation

MOVEMENTS = {"undirected": style.BLUE, "pressure": style.RED}


def figure_6(results: Results) -> Figure:
    figure, grid = style.panels(2, 2, (4.8, 3))
    settings = cases.base(results) | {"beta_tilde": None}
    draw_branches(grid[0, 0], bifurcation(settings, "alpha", np.linspace(0, 4000, 81).tolist()))
    grid[0, 0].set_title("Equilibria and limit cycles")
    for axes, alpha in zip(grid.ravel()[1:], (1500, 2500, 3500), strict=True):
        run = pick(results["well_mixed"], alpha=alpha)
        own = settings_of(run)
        scaled = run.virus * own["q_v"] / (own["alpha"] * own["q"])
        axes.plot(run.time, run.uninfected, color=style.BLUE, label="uninfected")
        axes.plot(run.time, run.infected, color=style.RED, label="infected")
        axes.plot(
            run.time, scaled, ":", color=style.PURPLE, label=r"virus $\times\, q_v / (\alpha q)$"
        )
        axes.set(xlabel="time (h)", ylabel="density (cells/mm²)", ylim=(0, own["K"]))
        axes.set_title(rf"$\alpha$ = {own['alpha']:g}")
    style.letter(grid)
    style.shared_legend(figure, 3)
    return figure


def extinction_pair(results: Results, movement: str) -> tuple[xr.Dataset, xr.Dataset]:
    """The agents, and the continuum at their burst size."""
    agents = pick(results["extinction_agents"], movement=movement)
    alpha = settings_of(agents)["alpha"]
    return agents, pick(results["extinction_continuum"], movement=movement, alpha=alpha)


def figure_10(results: Results) -> Figure:
    return control_figure(
        [
            Series(settings_of(run)["movement"], colour, run)
            for movement, colour in MOVEMENTS.items()
            for run in extinction_pair(results, movement)
        ]
    )


def figure_11(results: Results) -> Figure:
    figure, (row,) = style.panels(1, 2, (4.6, 3.2))
    for movement, colour in MOVEMENTS.items():
        run = pick(results["extinction_continuum"], movement=movement)
        peaks, alpha = peak_control(run), run.coords.get("alpha", settings_of(run).get("alpha"))
        for axes, name in zip(row, ("tcp", "icp"), strict=True):
            axes.plot(alpha, peaks[name], ".-", color=colour, label=cases.model_name(run))
            axes.set(xlabel=r"$\alpha$ (virions/cell)", ylabel=f"largest {name.upper()}")
            axes.set(
                ylim=(-0.03, 1.03), title="Tumour control" if name == "tcp" else "Infection control"
            )
    style.letter(row)
    style.shared_legend(figure)
    return figure
