"""Figs. 5, 7, 8 and 9: agents in the plane."""

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from viro_analysis.figures import style
from viro_analysis.figures.fields import draw_map
from viro_analysis.paper import cases, sections
from viro_analysis.paper.cases import Results, pick
from viro_analysis.profiles import front_position
from viro_analysis.results import settings_of
from viro_analysis.theory.waves import tumour_speed

# The paper's figures for the treated front under pressure: its density, and where it starts (mm).
TREATED_DENSITY, _TREATED_START = 1800.0, 3.0


def _circle(axes: Axes, radius: float, colour: str, label: str) -> None:
    axes.add_artist(Circle((0, 0), radius, fill=False, color=colour, linestyle="--", linewidth=1.3))
    axes.plot([], [], "--", color=colour, label=label)


def _tumour_map(axes: Axes, run: xr.Dataset, top: float, reach: float | None = None) -> None:
    settings, time = settings_of(run), float(run.frame)
    draw_map(axes, run.u, top)
    _circle(
        axes,
        settings["R_u"] + tumour_speed(settings) * time,
        style.CYAN,
        "expected untreated front",
    )
    axes.set_title(f"t = {time:g} h")
    if reach:
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach))


def figure_5(results: Results) -> Figure:
    agents = results["fingers_agents"].isel(field_seed=0)
    figure, grid = style.panels(2, 3, (3.9, 3.2))
    densest = float(agents.i.sel(frame=[500, 1000, 1500], method="nearest").fillna(0).max())
    for (top, bottom), time in zip(grid.T, (500, 1000, 1500), strict=True):
        run, limit = cases.at_time(agents, time), cases.at_time(results["fingers_continuum"], time)
        _tumour_map(top, run, settings_of(run)["K"])
        draw_map(bottom, run.i, densest)
        _circle(bottom, float(front_position(limit, "i")), style.RED, "infected front of P3")
    style.letter(grid[0])
    style.shared_legend(figure)
    return figure


def _oscillations(results: Results, movement: str) -> Figure:
    agents, limit = (
        pick(results[name], movement=movement) for name in ("plane_agents", "plane_continuum")
    )
    settings = settings_of(agents)
    figure, (row,) = style.panels(1, 3, (4, 3.4))
    run = cases.at_time(agents.isel(field_seed=0), 200)
    _tumour_map(row[0], run, float(run.u.fillna(0).max()), reach=5)
    for axes, time, names in ((row[1], 400, "u"), (row[2], sections.LATE, "ui")):
        sections.draw_cells(axes, agents, limit, time, names)
        axes.set_ylim(0, axes.get_ylim()[1])
        shown = float(cases.at_time(agents, time).frame)
        untreated = settings["R_u"] + tumour_speed(settings) * shown
        sections.draw_fronts(axes, untreated, "--", "expected front, untreated speed")
        if movement == "pressure":
            treated = _TREATED_START + tumour_speed(settings, TREATED_DENSITY) * shown
            sections.draw_fronts(
                axes, treated, "-.", f"expected front at {TREATED_DENSITY:g} cells/mm²"
            )
        sections.draw_equilibrium(axes, settings)
        sections.draw_front_density(axes, settings, "quasi-steady")
    style.letter(row)
    style.shared_legend(figure)
    return figure


def figure_7(results: Results) -> Figure:
    return _oscillations(results, "undirected")


def figure_8(results: Results) -> Figure:
    return _oscillations(results, "pressure")


def figure_9(results: Results) -> Figure:
    figure, (row,) = style.panels(1, 3, (4, 3.4))
    agents, continuum, slow = (
        results["plane_agents"],
        results["plane_continuum"],
        cases.SLOW_DIFFUSION,
    )

    def draw(axes: Axes, run: xr.Dataset, name: str, colour: str, line: str = "-") -> None:
        total = cases.mean_total(run, "uninfected") + cases.mean_total(run, "infected")
        own = settings_of(run)
        label = name + ", low $D_v$" * (own["D_v"] == slow and name.startswith("agents"))
        axes.plot(run.time, total, line, color=colour, label=label)

    kinds = (
        ("undirected", style.YELLOW, style.RED, ":"),
        ("pressure", style.PURPLE, style.GREEN, "-."),
    )
    for axes, (movement, fast_colour, slow_colour, line) in zip(row[1:], kinds, strict=True):
        for panel in (row[0], axes):
            draw(panel, pick(agents, movement=movement), f"agents, {movement}", fast_colour)
        draw(axes, pick(agents, movement=movement, D_v=slow), f"agents, {movement}", slow_colour)
        for panel, point in ((row[0], {}), (axes, {"D_v": slow})):
            run = pick(continuum, movement=movement, **point)
            draw(panel, run, cases.model_name(run), "black", line)
        axes.set_title(f"{movement.capitalize()}; its continuum has $D_v$ = {slow:g}")
    for axes in row[:2]:
        draw(axes, cases.reduced(continuum), "U2", style.BLUE, "--")
    row[0].set_title("Both movements")
    for axes in row:
        axes.set(xlabel="time (h)", ylabel="tumour cells", ylim=0)
    style.letter(row)
    style.shared_legend(figure, 7)
    return figure
