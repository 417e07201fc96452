"""The report of a fit."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import fdtrc

from viro_analysis.export import write_csv
from viro_analysis.figures import fits, style
from viro_analysis.phrases import digits, listed, span
from viro_analysis.report.page import Page, Picture, Table


def _scaled(fit: xr.Dataset, values: Any) -> Any:
    return np.log(values + 1e-300) if fit.noise == "log-normal" else values


def _noise_unit(fit: xr.Dataset) -> str:
    return "in natural logs" if fit.noise == "log-normal" else str(fit.measured.units)


def _gap(fit: xr.Dataset, name: str) -> float:
    """The root mean square between the fit and another prediction, on the noise's scale."""
    gaps = _scaled(fit, fit[name]) - _scaled(fit, fit.fitted)
    return float(np.sqrt((gaps.where(~fit.below_limit) ** 2).mean()))


def _lack_of_fit(fit: xr.Dataset) -> Iterator[str]:
    """Whether the fit strays from the data by more than their own scatter explains."""
    table = fit[["residual"]].to_dataframe().dropna(subset="residual")
    if np.isfinite(fit.animal_sd):
        table["residual"] -= table.groupby(["group", "animal"]).residual.transform("mean")
    cells = table.groupby(["group", "measured_at"]).residual
    within, between = len(table) - cells.ngroups, cells.ngroups - fit.parameter.size
    scatter = float(((table.residual - cells.transform("mean")) ** 2).sum())
    if min(within, between) > 0 and scatter > 0:
        ratio = ((table.residual**2).sum() - scatter) / between / (scatter / within)
        if fdtrc(between, within, ratio) < 0.01:
            yield (
                "The model does not explain all of the data: the scatter within a group "
                "and time is only "
                f"{np.sqrt(scatter / within):.3g}. The intervals take the model to be right."
            )
    else:
        signs = np.sign(table.sort_values(["group", "measured_at"]).residual.values)
        if (signs[1:] != signs[:-1]).sum() < (len(signs) - 1) / 2 - 1.2 * np.sqrt(len(signs)):
            yield (
                "The residuals run in long stretches of one sign, so the intervals are too narrow."
            )


def _cautions(fit: xr.Dataset) -> Iterator[str]:
    if fit.failed_runs:
        yield (
            f"{fit.failed_runs:,} of {fit.runs:,} runs failed or were invalid, and counted as "
            f"bad fits. The first: {fit.first_failure}"
        )
    if edged := [
        str(n)
        for n, v in zip(fit.parameter.values, fit.verdict.values, strict=True)
        if v.startswith("on its")
    ]:
        yield (
            f"The best value of {listed(edged)} is on a bound, which the other intervals then "
            "rest on. Widen it if that makes sense."
        )
    if fit.starts > 2 and fit.starts_agreeing < 2:
        yield (
            f"No two of the {fit.starts} starts reached this fit, so there may be a better "
            "one. Raise starts."
        )
    if fit.lengths_in_steps:
        yield (
            f"The grid takes {fit.lengths_in_steps} in steps of dx, so the best value is "
            "one of those. If the steps are coarse beside its interval, lower dx."
        )
    # A shift that all measurements share matters once it passes the error of their mean.
    if (
        "finer_fitted" in fit
        and (gap := _gap(fit, "finer_fitted")) > 2 * fit.noise_sd / fit.measured.size**0.5
    ):
        yield (
            f"With dx halved the fitted curves move by {gap:.2g} {_noise_unit(fit)}, so the "
            "values rest on the grid. Fit again with a smaller dx."
        )
    if (wall := fit.get("wall_contact_time")) is not None:
        yield (
            f"A fitted tumour reaches the wall at {float(wall):.4g} {wall.units}. From then on the "
            "wall holds it back, so the values rest on L. Fit again with a larger L."
        )
    if fit.agents_asked and "agents" not in fit:
        yield "The check with agents could not be run."
    yield from _lack_of_fit(fit)


def describe(fit: xr.Dataset, page: Page, choices: dict[str, Any]) -> list[str]:
    """Fills in the page's text, and gives it as lines for a terminal."""
    unit, (low, high) = _noise_unit(fit), fit.noise_interval
    page.lead.append(
        f"{fit.measured.size:,} measurements of the {fit.measures}; residuals of "
        f"{fit.rms:.3g} {unit} (root mean square); AIC {fit.aic:.1f}."
    )
    own = f", beside {fit.animal_sd:.3g} between animals" * bool(np.isfinite(fit.animal_sd))
    page.lead.append(
        f"The noise is {fit.noise_sd:.3g} (95% interval {low:.3g} to {high:.3g}){own}."
    )
    if loose := fit.parameter.values[fit.verdict != "bounded"].tolist():
        page.lead.append(f"The data do not settle {listed(loose, 8)}.")
    if "agents_fitted" in fit and fit.engine == "pde":
        gap = _gap(fit, "agents_fitted")
        verdict = (
            "well within the noise"
            if gap < fit.noise_sd / 2
            else "which matters beside the noise: fit the agents themselves"
        )
        page.lead.append(
            f"The mean of agents differs from the fitted continuum by {gap:.2g} {unit}, {verdict}."
        )
    rows = []
    for name in fit.parameter.values:
        one = fit.sel(parameter=name)
        verdict, unit = one.verdict.item(), one.unit.item()
        is_open = "not identified" in verdict or "by the data" in verdict
        interval = "" if is_open else span(float(one.low), float(one.high))
        rows.append(
            [
                str(name),
                digits(float(one.best)),
                interval,
                unit * (unit != "1"),
                verdict * (verdict != "bounded"),
            ]
        )
    method = "Intervals are from the profile likelihood"
    method += (
        " of a quadratic through the agents' means near the best fit."
        if fit.engine == "abm"
        else "."
    )
    page.tables.append(
        Table(
            f"{method} Of two models of the same data, that with the lower AIC is better.",
            ["Parameter", "Best", "95% interval", "Unit", "Note"],
            rows,
        )
    )
    found = list(_cautions(fit))
    page.cautions += json.loads(fit.cautions) + found
    lines = [
        f"{name} = {best} {unit}".strip()
        + f" (95% interval {interval})" * bool(interval)
        + f": {note}" * bool(note)
        for name, best, interval, unit, note in rows
    ]
    return [*page.lead, *lines, *(f"Warning: {each}" for each in found)]


def draw(fit: xr.Dataset, page: Page, folder: Path, choices: dict[str, Any]) -> None:
    days = choices.get("time") == "days"
    band = (
        "The dark band holds 95% of the draws' curves, and the light one 95% of new measurements."
    )
    figures = {
        "fit": (
            fits.curves_figure,
            f"Measurements and the fit. {band} A triangle is below its detection limit.",
        ),
        "residuals": (fits.residuals_figure, "Residuals. They should scatter evenly about 0."),
        "profiles": (
            fits.profiles_figure,
            "The best deviance with one parameter fixed. The interval lies below the dashed line.",
        ),
        "pairs": (
            fits.pairs_figure,
            "Draws: fits to the data with fresh noise, for up to 8 parameters. The cross "
            "is the best fit.",
        ),
    }
    with style.styled():
        for stem, (make, caption) in figures.items():
            if stem != "pairs" or min(fit.draws.shape) > 1:
                page.pictures.append(Picture(caption, style.save(make(fit, days), folder / stem)))
    names = ["best", "low", "high", "unit", "verdict"]
    write_csv(fit[names].to_dataframe().reset_index(), folder / "parameters.csv")
    names = ["measured", "below_limit", "fitted", "residual"]
    write_csv(
        fit[names].to_dataframe()[["group", "animal", "measured_at", *names]],
        folder / "residuals.csv",
    )
