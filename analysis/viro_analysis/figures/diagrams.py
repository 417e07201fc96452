"""Bifurcation diagrams."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from viro_analysis.figures import style


def draw_branches(axes: Axes, diagram: xr.Dataset) -> None:
    """u on each branch: red where stable, black where not, and the cycle's extremes in green."""
    key, along = diagram[diagram.attrs["key"]], diagram.curve.values
    for u, stable in zip(diagram.curve_u.values.T, diagram.curve_stable.values.T, strict=True):
        if not (np.nan_to_num(u).any() or stable.any()):
            continue
        axes.plot(along, u, color="black", linewidth=1, label="unstable equilibrium")
        reached = np.where(stable | np.append(stable[1:], False), u, np.nan)
        axes.plot(along, reached, color=style.RED, linewidth=2.2, label="stable equilibrium")
    if diagram.period.notnull().any():
        for extreme in (diagram.u_min, diagram.u_max):
            axes.plot(key, extreme, ".", color=style.GREEN, label="extremes of the limit cycle")
    for name, kind in (("HB", "hopf"), ("TC", "transcritical")):
        for x, y in zip(diagram[kind].values, diagram[f"{kind}_u"].values, strict=True):
            axes.plot(x, y, "s", color="black", markersize=4)
            axes.annotate(name, (x, y), (-9, 6), textcoords="offset points", ha="center")
    top = max(float(each.fillna(0).max()) for each in (diagram.curve_u, diagram.u_max)) or 1
    axes.set(xlabel=style.axis_label(key), ylabel=style.axis_label(diagram.u))
    axes.set_ylim(-0.03 * top, 1.1 * top)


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
