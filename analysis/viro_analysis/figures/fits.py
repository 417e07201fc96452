"""A fit beside its data, and its uncertainty."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from viro_analysis.figures import style

_MOST_PROFILES, _MOST_PAIRED = 24, 8


def parameter_label(one: xr.Dataset) -> str:
    return style.axis_label(xr.DataArray(0, attrs={"units": one.unit.item()}), one.parameter.item())


def _by_group(fit: xr.Dataset, days: bool, height: float) -> tuple[Figure, list[Any]]:
    groups = list(dict.fromkeys(fit.case_group.values))
    figure, panels = style.wrapped_panels(len(groups), (max(3.3, 7.5 / len(groups)), height))
    found: list[Any] = []
    for (axes,), group, colour in zip(panels, groups, itertools.cycle(style.SERIES), strict=False):
        own = fit.isel(measurement=fit.group.values == group, case=fit.case_group.values == group)
        own = own.assign_coords(
            {name: own[name] / (24 if days else 1) for name in ("time", "measured_at")}
        )
        axes.set(
            title=style.literal(group) * (len(groups) > 1),
            xlabel=f"time ({'days' if days else 'h'})",
        )
        if found:
            axes.sharey(found[0][0])
        found.append((axes, own, colour))
    return figure, found


def _draw_points(axes: Any, own: xr.Dataset, name: str, colour: str) -> None:
    """An animal's points are joined."""
    for animal in set(own.animal.values) - {""}:
        one = own.isel(measurement=own.animal.values == animal).sortby("measured_at")
        axes.plot(one.measured_at, one[name], color=colour, lw=0.5, alpha=0.35)
    for below, marker in ((False, "o"), (True, "v")):
        some = own.isel(measurement=own.below_limit.values == below)
        axes.plot(
            some.measured_at,
            some[name],
            marker,
            color=colour,
            ms=3,
            alpha=0.7,
            mfc="none" if below else colour,
        )


def curves_figure(fit: xr.Dataset, days: bool) -> Figure:
    figure, panels = _by_group(fit, days, 3.4)
    logarithmic, reach = (
        fit.noise == "log-normal",
        1.96 * np.hypot(fit.noise_sd, np.nan_to_num(fit.animal_sd)),
    )
    for axes, own, colour in panels:
        _draw_points(axes, own, "measured", colour)
        for case in (own.isel(case=place) for place in range(own.case.size)):
            main, time = case["curve" if "curve" in case else "agents"], case.time
            axes.plot(
                time, main, color="black", label="fit" if "curve" in case else "mean of agents"
            )
            if own.case.size == 1:
                ends = [main * np.exp(e) if logarithmic else main + e for e in (-reach, reach)]
                axes.fill_between(time, *ends, color=colour, alpha=0.1, lw=0)
            band = next((name for name in ("curve", "agents") if f"{name}_low" in case), None)
            if band:
                axes.fill_between(
                    time, case[f"{band}_low"], case[f"{band}_high"], color=colour, alpha=0.35, lw=0
                )
            if "curve" in case and "agents" in case:
                axes.plot(time, case.agents, ":", color="black", label="mean of agents")
        axes.set_ylabel(
            style.axis_label(fit.measured, fit.measures).replace("cells (cells)", "cells")
        )
    if logarithmic:
        panels[0][0].set(
            yscale="log", ylim=(float(fit.measured.min()) / 2, 2 * float(fit.measured.max()))
        )
    style.shared_legend(figure)
    return figure


def residuals_figure(fit: xr.Dataset, days: bool) -> Figure:
    figure, panels = _by_group(fit, days, 2.3)
    for axes, own, colour in panels:
        axes.axhline(0, color="black", lw=0.8)
        _draw_points(axes, own, "residual", colour)
        axes.set_ylabel(
            "ln(measured / fitted)"
            if fit.noise == "log-normal"
            else style.axis_label(fit.measured, "measured - fitted")
        )
    return figure


def profiles_figure(fit: xr.Dataset, days: bool) -> Figure:
    figure, panels = style.wrapped_panels(min(fit.parameter.size, _MOST_PROFILES), (2.8, 2.3))
    for place, (axes,) in enumerate(panels):
        one = fit.isel(parameter=place)
        axes.plot(
            one.profile_at,
            one.profile,
            ".-",
            color=style.BLUE if one.verdict == "bounded" else style.RED,
        )
        axes.axhline(fit.threshold, color=style.GREY, linestyle="--", lw=0.8)
        wide = one.scale == "log" and one.profile_at.max() > 4 * one.profile_at.min()
        axes.set(
            xlabel=parameter_label(one),
            ylabel="rise in deviance",
            xscale="log" if wide else "linear",
        )
        axes.set(ylim=(-0.3, 1.6 * fit.threshold), title=style.literal(one.verdict.item(), 32))
        if not wide:
            axes.locator_params("x", nbins=3)
    return figure


def pairs_figure(fit: xr.Dataset, days: bool) -> Figure:
    count = min(fit.parameter.size, _MOST_PAIRED) - 1
    figure, grid = style.panels(count, count, (max(1.9, 4.5 / count), max(1.7, 3.5 / count)))
    for row, column in np.ndindex(count, count):
        axes, x, y = grid[row, column], fit.isel(parameter=column), fit.isel(parameter=row + 1)
        if column > row:
            axes.remove()
            continue
        axes.plot(x.draws, y.draws, ".", color=style.BLUE, ms=3, alpha=0.6)
        axes.plot(x.best, y.best, "x", color=style.RED)
        for name, one, outer in (("x", x, row == count - 1), ("y", y, column == 0)):
            wide = one.scale == "log" and one.draws.max() > 4 * one.draws.min()
            axes.set(
                **{
                    f"{name}scale": "log" if wide else "linear",
                    f"{name}label": parameter_label(one) * outer,
                }
            )
            axes.tick_params(
                name, **{"labelbottom" if name == "x" else "labelleft": outer}, labelsize=7
            )
            if not wide:
                axes.locator_params(name, nbins=3)
    return figure
