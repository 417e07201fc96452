"""Figs. 2, 3 and 4: agents and continuum models on a line. Figs. 7 and 8 share the drawing."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from viro_analysis.figures import style
from viro_analysis.paper import cases
from viro_analysis.paper.cases import Results, pick
from viro_analysis.results import settings_of
from viro_analysis.theory.equilibria import equilibria
from viro_analysis.theory.waves import front_density, infection_speed, tumour_speed

_EARLY, _MIDDLE, LATE = 50, 200, 1500


def draw_fronts(axes: Axes, position: float, linestyle: str, label: str) -> None:
    for side in (-1, 1):
        axes.axvline(
            side * position, color="black", linestyle=linestyle, linewidth=0.9, label=label
        )


def draw_equilibrium(axes: Axes, settings: dict[str, Any]) -> None:
    state = equilibria(settings).sel(branch="coexistence")
    for density in (state.u, state.i):
        axes.axhline(float(density), color="black", linewidth=0.6, label="ODE equilibrium")


def draw_front_density(axes: Axes, settings: dict[str, Any], virus: str) -> None:
    density = front_density(settings | {"movement": "undirected", "virus": virus})
    colour, line, model = (
        (style.GREEN, "-.", "U3") if virus == "explicit" else (style.YELLOW, "--", "U2")
    )
    axes.axhline(
        density, color=colour, linestyle=line, linewidth=1, label=f"front density, {model}"
    )


def draw_cells(axes: Axes, agents: xr.Dataset, full: xr.Dataset, time: float, names: str) -> None:
    """The mean of the agents, solid, under the three-equation model, dotted."""
    mean, limit = cases.mean_section(agents, time), cases.mean_section(full, time)
    for name in names:
        label, colour = style.POPULATIONS[name]
        axes.plot(mean.x, mean[name], color=colour, label=label)
        axes.plot(limit.x, limit[name], ":", color="black", label=cases.model_name(full))
    axes.set(xlabel="x (mm)", ylabel=style.axis_label(mean.u, "density"))
    axes.set(title=f"t = {float(mean.frame):g} h", xlim=(float(mean.x[0]), float(mean.x[-1])))


def _panel(axes: Axes, agents: xr.Dataset, full: xr.Dataset, two: xr.Dataset, time: float) -> None:
    settings, early = settings_of(agents), time == _EARLY
    mean, simple = cases.mean_section(agents, time), cases.mean_section(two, time)
    per_cell = settings["alpha"] * settings["q"] / settings["q_v"]
    axes.plot(
        mean.x,
        mean.v / per_cell,
        color=style.PURPLE,
        label=r"virus $\times\, q_v / (\alpha q)$",
    )
    draw_cells(axes, agents, full, time, "i" if early else "ui")
    for name in "i" if early else "ui":
        axes.plot(simple.x, simple[name], "--", c=style.GREY, lw=1, label=cases.model_name(two))
    draw_equilibrium(axes, settings)
    if early:
        speed = infection_speed(settings | {"movement": "undirected"})
        draw_fronts(axes, settings["R_v"] + speed * float(mean.frame), "--", "expected front")
        axes.set(xlim=(-4, 4), ylim=(0, 1.15 * float(max(mean.i.max(), simple.i.max())) or 1))
        return
    reached = settings["R_u"] + tumour_speed(settings) * float(mean.frame)
    draw_fronts(axes, reached, "--", "expected front")
    for virus in ("quasi-steady", "explicit"):
        draw_front_density(axes, settings, virus)
    highest = (float(u.fillna(1).max()) for u in (agents.u.mean("field_seed"), two.u))
    axes.set_ylim(0, 1.02 * max(highest))


def _central(results: Results, **point: Any) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    continuum, undirected = results["line_continuum"], point | {"movement": "undirected"}
    agents = pick(results["line_agents"], **point)
    return agents, pick(continuum, **point), cases.reduced(continuum, **undirected)


def _finish(figure: Figure) -> Figure:
    style.letter(figure.axes)
    style.shared_legend(figure, 5)
    return figure


def _name_case(axes: Axes, agents: xr.Dataset) -> None:
    axes.set_title(f"{axes.get_title('left')}, {cases.kinetics_label(settings_of(agents))}")


def figure_2(results: Results) -> Figure:
    figure, (row,) = style.panels(1, 3, (3.9, 3.5))
    for axes, time in zip(row, (_EARLY, _MIDDLE, LATE), strict=True):
        _panel(axes, *_central(results), time)
    return _finish(figure)


def figure_3(results: Results) -> Figure:
    figure, grid = style.panels(2, 3, (3.9, 3.1))
    for kinetics, row in enumerate(grid):
        runs = _central(results, movement="pressure", kinetics=kinetics)
        for axes, time in zip(row, (_EARLY, _MIDDLE, LATE), strict=True):
            _panel(axes, *runs, time)
            _name_case(axes, runs[0])
    return _finish(figure)


def figure_4(results: Results) -> Figure:
    figure, (row,) = style.panels(1, 3, (3.9, 3.5))
    shown = [_central(results, D_v=cases.SLOW_DIFFUSION, kinetics=place) for place in range(2)]
    wide = results["wide_continuum"]
    shown.append((pick(results["wide_agents"]), pick(wide), cases.reduced(wide)))
    for axes, runs in zip(row, shown, strict=True):
        _panel(axes, *runs, LATE)
        _name_case(axes, runs[0])
    return _finish(figure)
