"""A job's answer in words. A sentence claims no more than its intervals support."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtr

from viro_analysis.phrases import amount, digits, joined, listed, span
from viro_analysis.report.page import Table
from viro_analysis.results import label_of, points

MOST_ROWS = 200
_SAME = 0.005  # continuum totals are no more accurate than this


class Answer(NamedTuple):
    label: str
    control: str
    burden: str
    runs: int

    def sentence(self) -> str:
        if not self.runs:
            return f"{self.label}: no run has finished."
        return f"{self.label}: {self.control}; final burden {self.burden}."


def unit_of(values: xr.DataArray) -> str:
    return str(values.attrs["units"]).replace("^2", "²").replace("^3", "³")


def agent_answers(name: str, violins: xr.Dataset, final: xr.DataArray) -> list[Answer]:
    """`final` is each run's burden, as it is to be shown."""
    found = []
    for point in itertools.islice(points(violins, violins.runs.dims), MOST_ROWS):
        one, own = violins.isel(point), final.isel(point).values
        tcp, low, high = (float(one[f"extinct_fraction{end}"]) for end in ("", "_low", "_high"))
        middle, *ends = map(amount, np.nanquantile(own, [0.5, 0.05, 0.95]) if one.runs else [0] * 3)
        burden = f"median {middle} {unit_of(final)} (5% to 95%: {' to '.join(ends)})"
        burden = burden if one.runs > 1 else f"{middle} {unit_of(final)} in its one run"
        control = f"TCP {tcp:.2f} (95% interval {low:.2f} to {high:.2f})"
        found.append(
            Answer(
                joined(name, label_of(violins, point)) or "Agents", control, burden, int(one.runs)
            )
        )
    return found


def continuum_answers(name: str, outcomes: xr.Dataset, final: xr.DataArray) -> list[Answer]:
    found = []
    for point in itertools.islice(points(outcomes, outcomes.final_burden.dims), MOST_ROWS):
        tcp, label = (
            float(outcomes.extinction_probability[point]),
            joined(name, label_of(outcomes, point)),
        )
        control, burden = (
            f"largest Poissonian TCP {tcp:.3f}",
            f"{amount(float(final[point]))} {unit_of(final)}",
        )
        found.append(Answer(label or "Continuum", control, burden, int(tcp >= 0)))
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


def _as_low_as_the_lowest(mean: np.ndarray, variance: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Welch's test of each mean against the lowest, at 5% over all of them.

    `variance` is that of a mean: 0 for a continuum, and NaN for a single run of agents.
    """
    best = np.nanargmin(mean)
    gap, spread = mean - mean[best], variance + variance[best]
    with np.errstate(all="ignore"):
        freedom = spread**2 / (variance**2 / (runs - 1) + variance[best] ** 2 / (runs[best] - 1))
        apart = stdtr(freedom, -gap / np.sqrt(spread)) < 0.05 / mean.size
    apart = np.where(spread == 0, gap > _SAME * mean[best], apart)
    return np.flatnonzero(np.isfinite(mean) & ~apart)


def lowest_burden(finals: dict[str, xr.DataArray]) -> str:
    """Where the mean final burden is lowest, if that can be told. It is by seed for agents."""
    columns, owners = [], []
    for name, final in finals.items():
        values = final.values.reshape(-1, final.sizes.get("seed", 1))
        runs = np.isfinite(values).sum(axis=1)
        with np.errstate(all="ignore"):
            mean = np.nansum(values, axis=1) / runs
            variance = np.nansum((values - mean[:, None]) ** 2, axis=1) / (runs - 1) / runs
        columns.append(
            (mean, variance, runs) if "seed" in final.dims else (mean, 0 * mean, runs + 1)
        )
        owners += [name] * len(mean)
    mean, variance, runs = map(np.concatenate, zip(*columns, strict=True))
    if np.isfinite(mean).sum() < 2:
        return ""

    def label(place: int) -> str:
        final, own = finals[owners[place]], place - owners.index(owners[place])
        sizes = {name: size for name, size in final.sizes.items() if name != "seed"}
        point = dict(
            zip(sizes, map(int, np.unravel_index(own, (*sizes.values(), 1))), strict=False)
        )
        return joined(
            owners[place] * (len(finals) > 1), label_of(final.to_dataset(name="f"), point)
        )

    tied, best = _as_low_as_the_lowest(mean, variance, runs), int(np.nanargmin(mean))
    value = f"{amount(mean[best])} {unit_of(finals[owners[best]])}"
    if tied.size == 1:
        error = f" (standard error {amount(math.sqrt(variance[best]))})" * bool(variance[best])
        return f"The mean final burden is lowest, at {value}{error}, for {label(best)}."
    names = [f"({label(int(place))})" for place in tied[:3]] + [""] * (tied.size - 3)
    which = "all cases" if tied.size == np.isfinite(mean).sum() else listed(names, 3)
    start = "No case has clearly the lowest final burden"
    return f"{start}: {which} cannot be told apart, at about {value}."


def overview(outcomes: dict[str, xr.Dataset]) -> str:
    chances = np.concatenate([e.extinction_probability.values.ravel() for e in outcomes.values()])
    if np.isnan(chances).all():
        return "No run has finished yet."
    low, high = f"{np.nanmin(chances):.2f}", f"{np.nanmax(chances):.2f}"
    spread = f"is {low} in each" if low == high else f"runs from {low} to {high}"
    return f"Over {chances.size:,} cases, the estimated probability of tumour control {spread}."


def dose_sentences(name: str, response: xr.Dataset) -> list[str]:
    key, found = response.attrs["key"], []
    for point in points(response, response.fit_p_value.dims):
        one, label = response.isel(point), joined(name, label_of(response, point))
        ends = (one[part].values for part in ("level", "value", "low", "high"))
        parts = [
            f"the data do not bracket {level:.0%} control"
            if not math.isfinite(value)
            else f"{level:.0%} control at {key} = {digits(value)} (95% interval {span(low, high)})"
            if math.isfinite(high) or (math.isfinite(low) and low)
            else f"the runs are too few to place {level:.0%} control"
            for level, value, low, high in zip(*ends, strict=True)
        ]
        misfit = " A logistic curve fits these data poorly." if one.fit_p_value < 0.01 else ""
        found.append(f"{label or 'Dose response'}: {'; '.join(parts)}.{misfit}")
    return found


def _most_influential(indices: xr.Dataset, name: str) -> str:
    """The keys whose intervals reach that of the largest index."""
    ranked = indices.sortby(-indices[name])
    rivals = ranked.parameter.values[ranked[f"{name}_high"] >= ranked[f"{name}_low"][0]].tolist()
    if len(rivals) == ranked.parameter.size:
        return "the sample is too small to tell"
    return rivals[0] if len(rivals) == 1 else f"{listed(rivals, 12)}, whose intervals overlap"


def sensitivity_sentences(name: str, indices: xr.Dataset) -> list[str]:
    index, found = "total_order" if "total_order" in indices else "mu_star", []
    others = [each for each in indices[index].dims if each not in ("parameter", "outcome")]
    for point in points(indices, others):
        each = {
            outcome: indices.isel(point).sel(outcome=outcome) for outcome in indices.outcome.values
        }
        parts = [
            f"for the {outcome.replace('_', ' ')}, {_most_influential(one, index)}"
            for outcome, one in each.items()
            if one[index].notnull().all()
        ]
        if parts:
            label = joined("Most influential", name, label_of(indices, point))
            found.append(f"{label}: {'; '.join(parts)}.")
    rest = [f"sensitivity.csv has {len(found) - 8} more such cases."] * (len(found) > 8)
    return found[:8] + rest
