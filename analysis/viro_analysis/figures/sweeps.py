"""Outcomes across a sweep or a sample, dose-response fits, and sensitivity indices."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from viro_analysis.figures import style
from viro_analysis.figures.ensembles import draw_violin, leave_room_for_bars
from viro_analysis.phrases import digits, joined, span
from viro_analysis.results import keys_along, label_of, points

_TITLES = {
    "extinction_probability": "extinction probability",
    "final_burden": "final burden (cells)",
    "minimum_burden": "minimum burden (cells)",
}
_KEYS_IN_A_ROW = 6


def _place_axis(axes: Axes, values: xr.DataArray) -> np.ndarray:
    """Label the x axis, on a log scale if the values are spread that way, and give their places."""
    axes.set_xlabel(style.axis_label(values))
    if values.dtype.kind not in "if":
        names, places = np.unique(values.values.astype(str), return_inverse=True)
        axes.set_xticks(range(names.size), [style.literal(name) for name in names])
        return places
    x = values.values
    least = x[x > 0].min(initial=np.inf)
    if x.min() > 0 and x.max() > 8 * least and np.median(x) < 0.8 * (least + x.max()) / 2:
        axes.set_xscale("log")
    elif x.min() == 0 and x.max() > 50 * least and np.median(x) < 0.2 * x.max():
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(least) + 1e-9))
    return x


def _finish(axes: Axes, outcome: xr.DataArray) -> None:
    axes.set_ylabel(_TITLES[str(outcome.name)])
    if outcome.name == "extinction_probability":
        axes.set_ylim(-0.03, 1.03)
    elif outcome.max() > 100 * outcome.min():
        style.count_scale(axes, float(outcome.max()))


def _lines(outcomes: xr.Dataset, along: Hashable, others: list[Hashable]) -> Figure:
    figure, (row,) = style.panels(1, 3, (3.3, 3.1))
    for axes, name in zip(row, _TITLES, strict=True):
        x = _place_axis(axes, outcomes[keys_along(outcomes, along)[0]])
        order = np.argsort(x)
        for point in points(outcomes, others):
            label = style.literal(label_of(outcomes, point)) or None
            axes.plot(x[order], outcomes[name].isel(point)[order], ".-", label=label)
        _finish(axes, outcomes[name])
    style.shared_legend(figure)
    return figure


def map_figure(outcomes: xr.Dataset, across: Hashable, up: Hashable) -> Figure:
    figure, (row,) = style.panels(1, 3, (3.6, 3.1))
    outcomes = outcomes.sortby([keys_along(outcomes, name)[0] for name in (across, up)])
    for axes, name in zip(row, _TITLES, strict=True):
        limits: dict[str, Any] = {"vmin": 0, "vmax": 1} if name == "extinction_probability" else {}
        values = outcomes[name].transpose(up, across)
        if not limits and float(values.max()) > 100 * max(1, float(values.min())):
            limits = {"norm": SymLogNorm(1, vmin=float(values.min()), vmax=float(values.max()))}
        image = axes.imshow(values, origin="lower", aspect="auto", cmap="cividis", **limits)
        figure.colorbar(image, ax=axes)
        axes.set_title(_TITLES[name])
        for axis, dimension in ((axes.xaxis, across), (axes.yaxis, up)):
            key = outcomes[keys_along(outcomes, dimension)[0]]
            places = range(0, key.size, math.ceil(key.size / 5))
            shown = [
                f"{v:.4g}" if isinstance(v, float) else style.literal(str(v)) for v in key.values
            ]
            axis.set_ticks(places, [shown[place] for place in places])
            axis.set_label_text(style.axis_label(key))
    return figure


def _scatter(outcomes: xr.Dataset) -> Figure:
    keys = [key for name in outcomes.dims for key in keys_along(outcomes, name)]
    lines = math.ceil(len(keys) / _KEYS_IN_A_ROW)
    across = math.ceil(len(keys) / lines)
    figure, grid = style.panels(3 * lines, across, (max(2.2, 6 / across), 2.1), sharey="row")
    for (row, name), place in itertools.product(enumerate(_TITLES), range(lines * across)):
        axes = grid[3 * (place // across) + row, place % across]
        if place >= len(keys):
            axes.remove()
            continue
        places = outcomes[keys[place]].copy(data=_place_axis(axes, outcomes[keys[place]]))
        x, y = (values.values.ravel() for values in xr.broadcast(places, outcomes[name]))
        step = x.size // 3000 + 1
        axes.plot(x[::step], y[::step], ".", alpha=0.6, markersize=4, rasterized=True)
        _finish(axes, outcomes[name])
        axes.set(
            xlabel=axes.get_xlabel() * (row == 2), ylabel=axes.get_ylabel() * (not place % across)
        )
    return figure


def sweep_figure(outcomes: xr.Dataset) -> Figure:
    """Lines for one long dimension, and scatter plots for more or for a sample."""
    along, *others = sorted(outcomes.dims, key=lambda name: -outcomes.sizes[name])
    if "sample" in outcomes.dims:
        return _scatter(outcomes)
    if math.prod(outcomes.sizes[name] for name in others) <= len(style.SERIES):
        return _lines(outcomes, along, others)
    return map_figure(outcomes, along, others[0]) if len(others) == 1 else _scatter(outcomes)


def violins_figure(violins: xr.Dataset, along: Hashable) -> Figure:
    """The distribution of the final count along a sweep, with a panel for each other point."""
    others = list(points(violins, [name for name in violins.runs.dims if name != along]))
    figure, grid = style.panels(len(others), 1, (9.5, 2.4), sharex=True, sharey=True)
    key = violins[keys_along(violins, along)[0]]
    for (axes,), point, colour in zip(grid, others, itertools.cycle(style.SERIES), strict=False):
        for place in range(key.size):
            draw_violin(axes, violins.isel(point | {along: place}), place, colour, 0.8)
        leave_room_for_bars(axes, violins.final)
        axes.set(ylabel="tumour cells", title=style.literal(label_of(violins, point), 90))
    places = range(0, key.size, math.ceil(key.size / 10))
    grid[-1, 0].set_xticks(places, [f"{key.values[place]:.4g}" for place in places])
    grid[-1, 0].set_xlabel(style.axis_label(key))
    return figure


def dose_figure(responses: dict[str, xr.Dataset]) -> Figure:
    """Counted TCPs with their intervals, the fitted curves, and the value for each level."""
    figure, ((axes,),) = style.panels(1, 1, (7.5, 4))
    curves = [
        (n, e, point) for n, e in responses.items() for point in points(e, e.fit_p_value.dims)
    ]
    for (title, response, point), colour in zip(
        curves, itertools.cycle(style.SERIES), strict=False
    ):
        one, key = response.isel(point), response[response.attrs["key"]]
        errors = [one.tcp - one.tcp_low, one.tcp_high - one.tcp]
        axes.errorbar(key, one.tcp, errors, fmt="o", color=colour, ms=4, elinewidth=0.7, alpha=0.8)
        found = [
            f"{level:.0%} at {digits(value)} ({span(low, high)})"
            if np.isfinite(value)
            else f"{level:.0%} is not bracketed"
            for level, value, low, high in zip(
                *(one[name].values for name in ("level", "value", "low", "high")), strict=True
            )
        ]
        name = style.literal(joined(title, label_of(response, point)), 60)
        axes.plot(
            one.curve_at,
            one.curve,
            c=colour,
            label=(f"{name}: " if name else "") + "; ".join(found),
        )
        ends = [end.clip(float(key.min()), float(key.max())) for end in (one.low, one.high)]
        axes.hlines(one.level, *ends, color=colour, linewidth=6, alpha=0.4)
    for level in response.level.values:
        axes.axhline(level, color=style.GREY, linewidth=0.6, linestyle="--")
    _place_axis(axes, key)
    axes.set(ylabel="tumour control probability", title="Dose response, with 95% intervals")
    style.shared_legend(figure, 1)
    return figure


def sensitivity_figure(indices: xr.Dataset) -> Figure:
    """A bar for each parameter, with its interval, for each outcome."""
    names = [name for name in ("total_order", "first_order", "mu_star") if name in indices]
    others = [name for name in indices.dims if name not in ("outcome", "parameter")]
    rows, count = list(points(indices, others))[:8], indices.parameter.size
    figure, grid = style.panels(len(rows), 3, (3.3, 1.2 + 0.35 * count), sharey=True)
    height = 0.8 / len(names)
    for row, point in zip(grid, rows, strict=True):
        for axes, outcome in zip(row, _TITLES, strict=True):
            one = indices.isel(point).sel(outcome=outcome)
            for shift, name in enumerate(names):
                places = np.arange(count) + (shift + 0.5) * height - 0.4
                label, error = one[name].long_name, one[f"{name}_high"] - one[name]
                axes.barh(places, one[name], height, xerr=error, label=label, ecolor=style.GREY)
            if one[names[0]].isnull().all():
                axes.text(0.5, 0.5, "constant or incomplete", transform=axes.transAxes, ha="center")
            sobol = len(names) == 2
            axes.set_xlabel("share of the variance" if sobol else f"effect on {_TITLES[outcome]}")
            axes.set_title(style.literal(f"{outcome.replace('_', ' ')} {label_of(indices, point)}"))
    grid[0, 0].set_yticks(range(count), [style.literal(key) for key in indices.parameter.values])
    grid[0, 0].set_ylim(count - 0.4, -0.6)
    style.shared_legend(figure)
    return figure
