"""How two arms differ, how many animals would show it, and what sets responders apart."""

import warnings

import numpy as np
import xarray as xr
from scipy.special import ndtri

from viro_analysis.results import keys_along
from viro_analysis.trials import units
from viro_hpc.model import intervals
from viro_hpc.model.intervals import Estimate

_COMPARED = {
    "time_to_progression": "time_to_progression",
    "response_rate": "responded",
    "best_response": "best_response",
    "final_burden": "final_burden",
}
_COLUMNS = ("difference", "low", "high", "p_value", "spread_low", "spread_high")
_FEWEST_ANIMALS = 3
ONE_SEED = (
    "All patients share the luck of one seed, so intervals can be far too narrow, and arms on "
    "different seeds get none. Set own_seeds = true in the sample, or use more seeds."
)


def _animals(
    effect: Estimate, first: xr.DataArray, second: xr.DataArray, power: float
) -> list[float]:
    """For each arm of a two-sided t-test at 5%, by Guenther's formula. An animal is one run."""
    if min(first.count(), second.count()) < 2 or units.are_draws(first) or np.isnan(effect.low):
        return [np.nan] * 3
    variance, critical = float(first.var(ddof=1) + second.var(ddof=1)), ndtri(0.975)
    nearest, furthest = sorted((abs(effect.low), abs(effect.high)))
    return [
        max(
            _FEWEST_ANIMALS,
            np.ceil(variance * ((critical + ndtri(power)) / gap) ** 2 + critical**2 / 4),
        )
        if gap
        else np.inf
        for gap in (abs(effect.value), furthest, 0 if effect.low <= 0 <= effect.high else nearest)
    ]


def _spread(first: xr.DataArray, second: xr.DataArray) -> list[float]:
    if "sample" in first.dims and units.are_paired(first, second):
        gaps = np.subtract(*(units.unit_means(units.table_of(each)) for each in (first, second)))
        if np.isfinite(gaps).any():
            return list(np.nanquantile(gaps, [0.025, 0.975]))
    return [np.nan] * 2


def _inhibition(treated: xr.Dataset, control: xr.Dataset) -> Estimate:
    """One less the ratio of the mean growths, by the delta method. The control must grow."""
    own, usual = (each.final_burden - each.start_burden for each in (treated, control))
    if units.are_paired(own, usual) and "sample" in own.dims:
        runs = (
            [name for name in own.dims if name == "seed"],
            [name for name in usual.dims if name == "seed"],
        )
        both = own.notnull().any(runs[0]) & usual.notnull().any(runs[1])
        own, usual = own.where(both), usual.where(both)
    if not (growth := units.mean_of(usual)).value > 0 or growth.low <= 0:
        return Estimate(np.nan, np.nan, np.nan)
    gap = units.difference(own, usual * (ratio := units.mean_of(own).value / growth.value))
    return Estimate(
        1 - ratio, 1 - ratio - gap.high / growth.value, 1 - ratio - gap.low / growth.value
    )


def compare(treated: xr.Dataset, control: xr.Dataset, power: float = 0.8) -> xr.Dataset:
    """The `difference` between two arms' `responses`, with a 95% interval, along `outcome`.

    Arms with one cohort are paired by patient, and `spread_low` to `spread_high` holds 95% of the
    patients' own differences. Times are means up to the end of the runs. `animals` is how many each
    arm of a real experiment needs, for that `power`. `growth_inhibition` is a share.
    For a fit's draws an interval holds 95% of them, and there is no number of animals.
    """
    if (ends := [each.attrs.get("end") for each in (treated, control)])[0] != ends[1]:
        raise ValueError(f"the arms end at {ends[0]} and {ends[1]}. Select the same times of both.")
    if units.share_one_seed(treated) or units.share_one_seed(control):
        warnings.warn(ONE_SEED, stacklevel=2)
    rows = []
    for name in _COMPARED.values():
        pair = treated[name], control[name]
        effect = units.difference(*pair, share=name == "responded")
        rows.append([*effect, *_spread(*pair), *_animals(effect, *pair, power)])
    names = (*_COLUMNS, "animals", "animals_low", "animals_high")
    found = xr.Dataset(
        {name: ("outcome", column) for name, column in zip(names, np.transpose(rows), strict=True)},
        {
            "outcome": list(_COMPARED),
            "unit": (
                "outcome",
                [treated[name].attrs.get("units", "1") for name in _COMPARED.values()],
            ),
        },
    )
    inhibition = zip(("", "_low", "_high"), _inhibition(treated, control), strict=False)
    paired = units.are_paired(treated.final_burden, control.final_burden)
    found["paired"] = paired
    return found.assign({f"growth_inhibition{end}": value for end, value in inhibition})


def responders(responses: xr.Dataset) -> xr.Dataset:
    """Each sampled `parameter`'s mean among `responders` and `others`, and their `difference`.

    A patient responds if half of its runs do. `low` and `high` hold for all parameters at once, 95%
    of the time. They are NaN with fewer than two patients on a side.
    """
    if responses.sizes.get("sample", 0) < 2:
        raise ValueError("responders needs a cohort. Add a [sample] to the job.")
    share = units.unit_means(units.table_of(responses.responded))
    keys = [
        k
        for k in keys_along(responses, "sample")
        if k != "sample" and responses[k].dtype.kind == "f"
    ]
    rows = []
    for key in keys:
        sides = responses[key].values[share >= 0.5], responses[key].values[share < 0.5]
        gap = intervals.difference(*sides, False, confidence=1 - 0.05 / len(keys))
        rows.append([*(intervals.mean_of(each).value for each in sides), *gap[:3]])
    names, columns = (
        ("responders", "others", "difference", "low", "high"),
        np.reshape(rows, (-1, 5)).T,
    )
    data = {name: ("parameter", column) for name, column in zip(names, columns, strict=True)}
    return xr.Dataset(data, {"parameter": np.array(keys, str)})
