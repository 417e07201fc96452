"""Bifurcation diagrams."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from viro_analysis.figures import style


def draw_branches(axes: Axes, diagram: xr.Dataset) -> None:
    """u on each branch: red where stable, black where not, and the cycle's extremes in green."""
    key = diagram[diagram.attrs["key"]]
    for branch in diagram.branch.values[1:]:
        u, stable = diagram.u.sel(branch=branch), diagram.stable.sel(branch=branch)
        axes.plot(key, u, color="black", linewidth=1, label="unstable equilibrium")
        axes.plot(key, u.where(stable), color=style.RED, linewidth=2.2, label="stable equilibrium")
    if diagram.period.notnull().any():
        for extreme in (diagram.u_min, diagram.u_max):
            axes.plot(key, extreme, ".", color=style.GREEN, label="extremes of the limit cycle")
    capacity = float(diagram.u.sel(branch="infection-free")[0])
    coexistence = diagram.sel(branch="coexistence").dropna(key.name, subset=["u"])
    for x in diagram.transcritical.values:  # the branch starts there, between two of the values
        first = coexistence.isel({key.name: int(np.argmin(abs(coexistence[key.name].values - x)))})
        axes.plot([x, first[key.name]], [capacity, first.u], color=style.RED, linewidth=2.2)
    special = [("HB", *at) for at in zip(diagram.hopf.values, diagram.hopf_u.values, strict=True)]
    for name, x, y in special + [("TC", x, capacity) for x in diagram.transcritical.values]:
        axes.plot(x, y, "s", color="black", markersize=4)
        axes.annotate(name, (x, y), (-9, 6), textcoords="offset points", ha="center")
    axes.set(xlabel=style.axis_label(key), ylabel=style.axis_label(diagram.u))
    axes.set_ylim(-0.03 * capacity, 1.1 * capacity)


def bifurcation_figure(diagram: xr.Dataset, curve: xr.Dataset | None = None) -> Figure:
    """The branches, the cycle's period, and the Hopf curve if there is one."""
    figure, (row,) = style.panels(1, 2 + (curve is not None), (4.2, 3.3))
    key = diagram[diagram.attrs["key"]]
    draw_branches(row[0], diagram)
    row[0].set_title("Hopf (HB) and transcritical (TC) points")
    row[1].plot(key, diagram.period, ".-", color=style.GREEN)
    row[1].plot(diagram.hopf, diagram.hopf_period, "s", color="black", markersize=4)
    row[1].set(xlabel=style.axis_label(key), ylabel="period (h)", xlim=row[0].get_xlim())
    row[1].set_title("Limit cycle" if np.isfinite(diagram.period).any() else "No limit cycle here")
    if curve is not None:
        along = curve[curve.period.dims[0]]
        row[2].plot(curve[key.name], along, color="black")
        row[2].set(xlabel=style.axis_label(key), ylabel=style.axis_label(along), title="Hopf curve")
    style.shared_legend(figure)
    return figure
