"""The report of a search for the best protocol."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from viro_analysis.export import write_csv
from viro_analysis.figures import style
from viro_analysis.figures.fits import parameter_label
from viro_analysis.phrases import digits, listed, threshold
from viro_analysis.report.page import Page, Picture, Table
from viro_analysis.scales import in_days


def _estimate(one: xr.Dataset, name: str) -> str:
    value, low, high = (float(one[name + end]) for end in ("", "_low", "_high"))
    unit = f" {one[name].units}" * (one[name].units != "1")
    return digits(value) + unit + f" (95% interval {digits(low)} to {digits(high)})" * (low < high)


def describe(found: xr.Dataset, page: Page, choices: dict[str, Any]) -> list[str]:
    """Fills in the page's text, and gives it as lines for a terminal."""
    found = in_days(found) if choices.get("time") == "days" else found
    outcome, (_, patients, seeds) = found.attrs["outcome"].replace("_", " "), found.fresh.shape
    start, best = (_estimate(found.sel(protocol=each), "outcome") for each in ("start", "best"))
    basis = [f"over {patients} {found.cohort}"] * (patients > 1) + [f"on {seeds} fresh seeds"] * (
        found.engine == "abm"
    )
    verdict = "better than" if found.better else "not shown to be better than"
    if np.isnan(found.outcome[0]):
        page.lead.append(
            "The starting protocol cannot be run. With the best that was found, the "
            f"{outcome} is {best}."
        )
    else:
        page.lead.append(f"The best protocol that was found is {verdict} the starting one.")
        page.lead.append(
            f"{' '.join([*basis, 'the average' if basis else 'the']).capitalize()} {outcome} "
            f"is {best}, against {start}. "
            f"The difference is {_estimate(found, 'difference')}."
        )
    columns = (
        found[name].values
        for name in ("parameter", "best", "start", "lower_bound", "upper_bound", "unit")
    )
    rows = [
        [
            name,
            digits(value),
            digits(own) if own == own else "unset",
            f"{digits(low)} to {digits(high)}",
            unit * (unit != "1"),
        ]
        for name, value, own, low, high, unit in zip(*columns, strict=True)
    ]
    caption = f"The best of {found.trial.size} protocols. Others near it may do as well."
    page.tables.append(Table(caption, ["Number", "Best", "Start", "Bounds", "Unit"], rows))
    room = 0.01 * (found.upper_bound - found.lower_bound)
    near = (
        found.best
        <= np.where(found.scale == "log", 1.02 * found.lower_bound, found.lower_bound + room)
    ) | (found.best >= found.upper_bound - room)
    cautions = (
        [f"The best protocol is on a bound of {listed(found.parameter.values[near].tolist())}."]
        if near.any()
        else []
    )
    if found.failed_runs:
        cautions.append(
            f"{found.failed_runs:,} of {found.runs:,} runs failed or were invalid, and "
            f"their protocols counted as the worst. The first: {found.first_failure}"
        )
    if found.tried_outcome.min() == found.tried_outcome.max():
        cautions.append(
            f"Every protocol had the same {outcome}, so the best is only the one with the fewest "
            "cells. Try another outcome, or wider bounds."
        )
    if at_wall := int(found["runs_at_wall"].sum()) if "runs_at_wall" in found else 0:
        cautions.append(
            f"The tumour reaches the wall in {at_wall:,} of the {found.fresh.size:,} runs that are "
            "compared. From then on the wall holds it back. Raise L."
        )
    if found.attrs["outcome"] == "extinction_probability" and found.engine == "pde":
        cautions.append(
            "The probability is a Poissonian one, which on a grid can rest on dx. "
            "`viro run` checks that for best.toml."
        )
    if found.over_budget:
        cautions.append("The starting protocol spends more than total_dose.")
    if found.attrs["outcome"] == "time_to_progression":
        cautions.append(
            f"A run that does not pass {threshold(choices)} counts with the time of its end."
        )
    page.cautions += json.loads(found.cautions) + cautions
    values = [f"{name} = {value} {unit}".strip() for name, value, *_, unit in rows]
    return [*page.lead, *values, *(f"Warning: {each}" for each in cautions)]


def _outcome_label(found: xr.Dataset) -> str:
    return style.axis_label(found["outcome"], found.attrs["outcome"].replace("_", " "))


def _verdict_figure(found: xr.Dataset) -> Figure:
    figure, ((left, right),) = style.panels(1, 2, (4.3, 3.3))
    for place, colour in enumerate((style.GREY, style.BLUE)):
        one = found.isel(protocol=place)
        units = one.fresh.mean("run") if found.patient.size > 1 else one.fresh[0]
        left.plot(
            place + (np.arange(units.size) * 0.618 % 1 - 0.5) / 3, units, ".", c=colour, alpha=0.4
        )
        left.vlines(place + 0.3, one.outcome_low, one.outcome_high, color=colour, lw=2)
        left.plot(place + 0.3, one["outcome"], "o", color=colour)
    left.set_xticks([0.1, 1.1], ["starting protocol", "best found"])
    left.set(
        ylabel=_outcome_label(found),
        title="Runs that the search never saw" if found.engine == "abm" else "The two protocols",
        xlim=(-0.5, 1.7),
    )
    right.plot(found.trial + 1, found.tried_outcome, ".", color=style.BLUE, alpha=0.6)
    right.set(xlabel="protocols tried", ylabel=_outcome_label(found), title="The search")
    if (
        found["outcome"].units == "cells"
        and found.tried_outcome.max() > 50 * found.tried_outcome.min()
    ):
        style.count_scale(right, float(found.tried_outcome.max()))
        right.set_ylim(bottom=float(found.tried_outcome.min()) / 2 - 0.2)
    return figure


def _tried_figure(found: xr.Dataset) -> Figure:
    figure, panels = style.wrapped_panels(min(found.parameter.size, 24), (3.1, 2.5))
    for place, (axes,) in enumerate(panels):
        one = found.isel(parameter=place)
        axes.scatter(one.tried, found.tried_outcome, 8, found.trial, cmap="viridis_r")
        axes.axvline(float(one.best), color=style.RED, label="best")
        axes.axvline(float(one.start), color=style.GREY, linestyle="--", label="start")
        axes.set(
            xlabel=parameter_label(one),
            ylabel=_outcome_label(found) * (not place % 4),
            xscale=one.scale.item(),
        )
    style.shared_legend(figure)
    return figure


def draw(found: xr.Dataset, page: Page, folder: Path, choices: dict[str, Any]) -> None:
    shown = in_days(found) if choices.get("time") == "days" else found
    with style.styled():
        caption = (
            "Each patient or run, and the mean with its 95% interval; and the outcomes as "
            "the search saw them."
        )
        page.pictures.append(
            Picture(caption, style.save(_verdict_figure(shown), folder / "optimum"))
        )
        caption = "Every protocol that was tried, from early (light) to late (dark)."
        page.pictures.append(Picture(caption, style.save(_tried_figure(shown), folder / "tried")))
    tried = found.tried.to_pandas().assign(**{found.attrs["outcome"]: found.tried_outcome.values})
    write_csv(tried, folder / "tried.csv")  # type: ignore[arg-type]
