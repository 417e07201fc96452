"""The burden over time of every arm, with marks at the doses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from viro_analysis.figures import style
from viro_analysis.figures.ensembles import Series
from viro_analysis.results import is_continuum, settings_of
from viro_analysis.scales import as_size
from viro_hpc.model.names import places_picked

_MOST_VALUES = 3_000_000


def _entries(settings: dict[str, Any], kind: str) -> list[dict[str, Any]]:
    """A protocol's entries of one kind, with the values that a sweep gave them here."""
    entries = [dict(each) for each in settings.get(kind, [])]
    for key, value in settings.items():
        if key.startswith(f"{kind}."):
            last = key.rpartition(".")[2]
            for place in places_picked(key, [each.get("name") for each in entries]):
                times = np.atleast_1d(entries[place]["time"])
                entries[place][last] = times - times[0] + value if last == "time" else value
    return entries


def treatment_times(results: xr.Dataset) -> tuple[list[float], list[float]]:
    """When (h) one point has its doses, and its changes."""
    settings = settings_of(results)
    doses = (
        [0.0]
        * bool(
            settings["virus"] == "explicit" and settings.get("V_0", 1) and settings.get("R_v", 1)
        )
        if "virus" in settings
        else []
    )
    for each in _entries(settings, "injection"):
        if each.get("dose") or each.get("density"):
            repeats = np.arange(each["count"]) * each.get("every", 0)
            doses += np.add.outer(each["time"], repeats).ravel().tolist()
    return doses, [float(np.min(each["time"])) for each in _entries(settings, "change")]


def _runs(results: xr.Dataset, measure: str, packing: float | None) -> xr.DataArray:
    """Evenly spread over seeds and patients, if there are too many to hold."""
    some = results[["uninfected", "infected"]]
    for name in ("seed", "sample"):
        if name in some.dims and (step := -(-some.uninfected.size // _MOST_VALUES)) > 1:
            some = some.isel({name: slice(None, None, min(step, some.sizes[name]))})
    return as_size(some.uninfected + some.infected, some, measure, packing)


def burden_figure(shown: Sequence[Series], measure: str, packing: float | None) -> Figure:
    named = len(shown) <= len(style.SERIES)
    figure = Figure((8.5, 4.6), layout="constrained")
    marks, axes = figure.subplots(2, sharex=True, height_ratios=[min(0.2, 0.028 * len(shown)), 1])
    lows, tops = [], []
    for row, series in enumerate(shown):
        label, colour, results = series.label, series.colour, series.results
        runs = _runs(results, measure, packing)
        values = runs.transpose(..., "time").values.reshape(-1, runs.time.size)
        if len(values := values[np.isfinite(values[:, -1])]):
            dotted = is_continuum(results) and not all(is_continuum(e.results) for e in shown)
            low, high = np.quantile(values, [0.05, 0.95], axis=0)
            axes.plot(
                runs.time,
                values.mean(0),
                ":" if dotted else "-",
                c=colour,
                label=style.literal(label),
            )
            axes.fill_between(runs.time, low, high, color=colour, alpha=0.15 * named, lw=0)
            lows.append(values.mean(0).min())
            tops.append(high.max())
        hours = 24 if runs.time.attrs.get("units") == "days" else 1
        for times, marker in zip(treatment_times(results), "vD", strict=True):
            marks.plot(
                np.divide(times, hours),
                [-row] * len(times),
                marker,
                c=colour,
                ms=4.5,
                clip_on=False,
                in_layout=False,
            )
    end = max(float(each.results.time[-1]) for each in shown) or 1
    for line in marks.lines:
        line.set_ydata(np.where(np.asarray(line.get_xdata()) <= end, line.get_ydata(), np.nan))
    marks.set_ylim(0.5 - len(shown), 0.5)
    marks.axis("off")
    axes.set(xlabel=style.time_label(runs), xlim=(0, end), ylim=0)
    axes.set_ylabel(
        "tumour cells" if measure == "cells" else style.axis_label(runs, runs.long_name)
    )
    if measure == "cells" and tops and max(tops) > 50 * min(lows):
        style.count_scale(axes, max(tops))
        axes.set_ylim(bottom=max(-0.2, min(lows) / 3 - 0.2))
    if named:
        style.shared_legend(figure, 3 if len(shown) > 4 else 4)
    return figure
