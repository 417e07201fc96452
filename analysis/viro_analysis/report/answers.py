"""A job's answer in words: control probability and final burden at each point."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from viro_analysis.report.page import Table
from viro_analysis.results import label_of, points

MOST_ROWS = 200


class Answer(NamedTuple):
    label: str
    tcp: float
    control: str
    burden: str
    runs: int

    def sentence(self) -> str:
        if not self.runs:
            return f"{self.label}: no run has finished."
        return f"{self.label}: {self.control}; final burden {self.burden}."


def _count(cells: float) -> str:
    return f"{cells:,.0f}" if cells == 0 or cells >= 10 else f"{cells:.2g}"


def joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def agent_answers(name: str, violins: xr.Dataset) -> list[Answer]:
    found = []
    for point in itertools.islice(points(violins, violins.runs.dims), MOST_ROWS):
        one = violins.isel(point)
        tcp, low, high = (float(one[f"extinct_fraction{end}"]) for end in ("", "_low", "_high"))
        spread = [_count(float(one.quantiles.sel(quantile=share))) for share in (0.5, 0.05, 0.95)]
        control = f"TCP {tcp:.2f} (95% interval {low:.2f} to {high:.2f})"
        burden = "median {} cells (5% to 95%: {} to {})".format(*spread)
        label = joined(name, label_of(violins, point)) or "Agents"
        found.append(Answer(label, tcp, control, burden, int(one.runs)))
    return found


def continuum_answers(name: str, outcomes: xr.Dataset) -> list[Answer]:
    found = []
    for point in itertools.islice(points(outcomes, outcomes.final_burden.dims), MOST_ROWS):
        one = outcomes.isel(point)
        tcp, label = float(one.extinction_probability), joined(name, label_of(outcomes, point))
        control, burden = f"largest Poissonian TCP {tcp:.3f}", _count(float(one.final_burden))
        found.append(Answer(label or "Continuum", tcp, control, f"{burden} cells", int(tcp >= 0)))
    return found


def answer_table(answers: list[Answer], total: int) -> Table:
    rows = [
        [
            each.label,
            *([each.control, each.burden] if each.runs else ["no run", ""]),
            f"{each.runs:,}",
        ]
        for each in answers[:MOST_ROWS]
    ]
    cut = f"The first {len(rows)} of {total:,} points; the CSV files hold all."
    caption = cut if total > len(rows) else ""
    return Table(caption, ["Case", "Tumour control", "Final burden", "Runs"], rows)


def overview(outcomes: dict[str, xr.Dataset]) -> str:
    """The range of outcomes over all points, and where the burden is lowest."""
    known = {name: each for name, each in outcomes.items() if each.final_burden.notnull().any()}
    if not known:
        return "No run has finished yet."
    name = min(known, key=lambda name: float(known[name].final_burden.min()))
    burden = known[name].final_burden
    place = np.unravel_index(np.nanargmin(burden.values), burden.shape)
    best = joined(
        (name if len(outcomes) > 1 else ""),
        label_of(known[name], dict(zip(burden.dims, map(int, place), strict=True))),
    )
    chances = np.concatenate(
        [each.extinction_probability.values.ravel() for each in known.values()]
    )
    return (
        f"Over {chances.size:,} cases, the probability of tumour control runs from "
        f"{np.nanmin(chances):.2f} to {np.nanmax(chances):.2f}. The mean final burden is lowest, "
        f"at {_count(float(burden.min()))} cells, for {best}."
    )


def dose_sentences(name: str, response: xr.Dataset) -> list[str]:
    key, found = response.attrs["key"], []
    for point in points(response, response.fit_p_value.dims):
        one, label = response.isel(point), joined(name, label_of(response, point))
        parts = [
            f"{level:.0%} control at {key} = {value:.4g} (95% interval {low:.4g} to {high:.4g})"
            if math.isfinite(value)
            else f"the data do not bracket {level:.0%} control"
            for level, value, low, high in zip(
                *(one[part].values for part in ("level", "value", "low", "high")), strict=True
            )
        ]
        misfit = " A logistic curve fits these data poorly." if one.fit_p_value < 0.01 else ""
        found.append(f"{label or 'Dose response'}: {'; '.join(parts)}.{misfit}")
    return found


def sensitivity_sentences(name: str, indices: xr.Dataset) -> list[str]:
    size = indices["total_order" if "total_order" in indices else "mu_star"]
    found = []
    for point in points(
        indices, [each for each in size.dims if each not in ("parameter", "outcome")]
    ):
        parts = []
        for outcome, values in zip(size.outcome.values, size.isel(point), strict=True):
            if values.notnull().all():
                first, second = size.parameter.values[np.argsort(-values.values)[:2]]
                parts.append(f"{first}, then {second}, for the {outcome.replace('_', ' ')}")
        label = joined(name, label_of(indices, point))
        if parts:
            found.append(f"{joined('Most influential', label)}: {'; '.join(parts)}.")
    return found[:4]
