"""A fit's answer as fit.nc, fitted.toml and draws.csv."""

import csv
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import chdtri

from viro_hpc.job import measurements
from viro_hpc.job.bounds import has_key
from viro_hpc.job.keys import keys_of
from viro_hpc.model.declaration import in_dimension
from viro_hpc.search import outputs
from viro_hpc.search.descent import EDGE
from viro_hpc.search.fitting import Answer, Fitting, Spread
from viro_hpc.storage.files import replacing

_TIED = 0.9  # the correlation along a profile past which two parameters move as one


def _partners(spread: Spread) -> dict[int, set[int]]:
    """Those that the data do not bound, and that make up for each other along their profiles."""
    loose = [
        axis for axis in range(len(spread.best[1])) if None in spread.ends[2 * axis : 2 * axis + 2]
    ]
    found: dict[int, set[int]] = {}

    def follows(axis: int, other: int) -> bool:
        points = [spread.best, *spread.paths[2 * axis], *spread.paths[2 * axis + 1]]
        places = np.array([place for deviance, place in points if deviance < spread.best[0] + 1])
        moves = len(places) > 2 and np.ptp(places[:, [axis, other]], axis=0).min() > 0.05
        return bool(moves and abs(np.corrcoef(places[:, axis], places[:, other])[0, 1]) > _TIED)

    for axis, other in itertools.combinations(loose, 2):
        if follows(axis, other) and follows(other, axis):
            found.setdefault(axis, set()).add(other)
            found.setdefault(other, set()).add(axis)
    return found


def _parameters(fitting: Fitting, answer: Answer) -> dict[str, Any]:
    """An end that the data do not give is 0 or infinite, never the bound of the search."""
    rows, partners, spread = [], _partners(answer.spread), answer.spread
    for axis, free in enumerate(fitting.free):
        owner = next(case.experiment for case in fitting.cases if axis in case.axes.values())
        keys, best, share = (
            keys_of(owner.model),
            free.value(answer.place[axis]),
            spread.best[1][axis],
        )
        low, high = (None, None) if axis in partners else spread.ends[2 * axis : 2 * axis + 2]
        low, high = None if share < EDGE else low, None if share > 1 - EDGE else high
        if axis in partners:
            verdict = "not identified apart from " + " and ".join(
                fitting.free[n].name for n in sorted(partners[axis])
            )
        elif low is None and high is None:
            verdict = "not bounded by the data"
        elif min(share, 1 - share) < EDGE:
            verdict = f"on its {'lower' if share < EDGE else 'upper'} bound"
        else:
            verdict = (
                "not bounded below"
                if low is None
                else "not bounded above"
                if high is None
                else "bounded"
            )
        least = -math.inf if keys.may_be_negative(free.key) else 0.0
        ends = (
            least if low is None else min(best, free.value(low)),
            math.inf if high is None else max(best, free.value(high)),
        )
        unit = in_dimension(keys.unit_of(free.key), owner.first.geometry)
        rows.append(
            (
                best,
                *ends,
                verdict,
                unit,
                free.low,
                free.high,
                "log" if free.logarithmic else "linear",
            )
        )
    names = "best", "low", "high", "verdict", "unit", "lower_bound", "upper_bound", "scale"
    return {
        name: ("parameter", list(column))
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }


def _uncertainty(fitting: Fitting, spread: Spread) -> dict[str, Any]:
    paths = [
        [*spread.paths[n][::-1], spread.best, *spread.paths[n + 1]]
        for n in range(0, len(spread.paths), 2)
    ]
    profiles = np.full((2, len(paths), max(map(len, paths))), np.nan)
    for axis, (free, path) in enumerate(zip(fitting.free, paths, strict=True)):
        for step, (deviance, place) in enumerate(path):
            profiles[:, axis, step] = free.value(place[axis]), deviance - spread.best[0]
    draws = [
        [free.value(share) for free, share in zip(fitting.free, place, strict=True)]
        for _, place in spread.draws
    ]
    return {
        "profile_at": (("parameter", "step"), profiles[0]),
        "profile": (("parameter", "step"), profiles[1], {"long_name": "rise in deviance"}),
        "draws": (("draw", "parameter"), np.reshape(draws, (-1, len(paths)))),
    }


def _curves(fitting: Fitting, answer: Answer, unit: dict[str, str]) -> dict[str, Any]:
    found, along = dict[str, Any](), ("case", "time")
    if curves := [each for each in answer.curves if each]:
        low, high = np.quantile(curves, [0.025, 0.975], axis=0)
        found |= {"curve": curves[0]} | (
            {"curve_low": low, "curve_high": high} if curves[1:] else {}
        )
    if runs := [each for each in answer.agents if None not in each]:
        agents = [
            [own[case.times.size :] for case, own in zip(fitting.cases, each, strict=True)]
            for each in runs
        ]
        low, high = np.quantile(agents, [0.025, 0.975], axis=0)
        found |= {"agents": np.mean(agents, axis=0), "agents_low": low, "agents_high": high}
    variables: dict[str, Any] = {name: (along, each, unit) for name, each in found.items()}
    if np.isfinite(answer.wall_time):
        variables["wall_contact_time"] = (), answer.wall_time, {"units": "h"}
    if answer.finer:
        variables["finer_fitted"] = "measurement", answer.finer, unit
    if runs:
        variables["agents_fitted"] = "measurement", fitting.mean_of(runs), unit
    return variables


def _dataset(fitting: Fitting, answer: Answer) -> xr.Dataset:
    fit, likelihood, points, cases = (
        fitting.fit,
        fitting.likelihood,
        fitting.fit.points,
        fitting.cases,
    )
    gaps, unit = (
        likelihood.gaps(np.array(answer.fitted)),
        {"units": measurements.unit_of(fit.measures, cases[0].experiment)},
    )
    noise, hours = likelihood.best_noise(gaps), {"units": "h"}
    seen = gaps[~likelihood.below]
    freedom = max(1, seen.size - len(fitting.free) - likelihood.by_animal * likelihood.animal.max())
    sd = noise.sd * math.sqrt(1 if likelihood.by_animal else seen.size / freedom)
    data = {
        "measured": ("measurement", points.value, unit),
        "below_limit": ("measurement", points.below),
        "fitted": ("measurement", answer.fitted, unit),
        "residual": ("measurement", np.where(likelihood.below, np.nan, gaps)),
    }
    coordinates = {
        "parameter": [each.name for each in fitting.free],
        "group": ("measurement", points.group),
        "animal": ("measurement", points.animal),
        "measured_at": ("measurement", points.time, hours),
        "case_group": ("case", [case.experiment.name for case in cases]),
        "time": ("time", cases[0].curve_times, hours),
    }
    deviance, fixed = likelihood.deviance(gaps, noise), len(fitting.free) + 1 + likelihood.by_animal
    attributes = {
        "measures": fit.measures,
        "noise": fit.noise,
        "noise_sd": sd,
        "noise_interval": sd * np.sqrt(freedom / chdtri(freedom, [0.025, 0.975])),
        "animal_sd": noise.sd * math.sqrt(noise.ratio) if likelihood.by_animal else np.nan,
        "rms": math.sqrt(np.square(seen).mean()),
        "deviance": deviance,
        "aic": deviance + 2 * fixed,
        "threshold": likelihood.threshold(),
        "engine": "abm" if fitting.stochastic else "pde",
        "starts": len(answer.starts),
        "starts_agreeing": sum(each < answer.spread.best[0] + 0.5 for each in answer.starts),
        "agents_asked": fit.agents,
        "lengths_in_steps": ", ".join(
            dict.fromkeys(key for case in cases for key in filter(case.is_stepped, case.axes))
        ),
    }
    parts = _parameters(fitting, answer) | _uncertainty(fitting, answer.spread)
    return xr.Dataset(parts | data | _curves(fitting, answer, unit), coordinates, attributes)


def _write_draws(fitting: Fitting, spread: Spread, path: Path) -> None:
    """A value for each group has a column for each. Animals take turns to stand for theirs."""
    columns: dict[str, list[int]] = {}
    for case in fitting.cases:
        for key, axis in case.axes.items():
            shared = fitting.free[axis].name == key
            columns.setdefault(
                key if shared else f"experiment.{case.experiment.name}.{key}", []
            ).append(axis)
    encoding = "utf-8" if "".join(columns).isascii() else "utf-8-sig"
    with replacing(path) as draft, draft.open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["id", *columns])
        for number, (_, place) in enumerate(spread.draws or [spread.best]):
            axes = (each[number % len(each)] for each in columns.values())
            writer.writerow(
                [f"draw {number + 1}", *(f"{fitting.free[n].value(place[n]):.6e}" for n in axes)]
            )


def write_fit(
    fitting: Fitting, answer: Answer, folder: Path, tally: dict[str, Any]
) -> dict[str, Path]:
    job, found = fitting.job, {}
    shared = {
        e.key: e.value(answer.place[n]) for n, e in enumerate(fitting.free) if e.name == e.key
    }
    for experiment in job.experiments:
        own = [
            fitting.values_at(e, answer.place)
            for e in fitting.cases
            if e.experiment.name == experiment.name
        ]
        values = {
            key: float(np.median([each[key] for each in own])) for key in (own[0] if own else ())
        }
        kept = {
            key: value
            for key, value in shared.items()
            if has_key(experiment, key) and key not in experiment.swept
        }
        found[experiment.name] = {
            key: float(f"{value:.9g}") for key, value in (kept | values).items()
        }
    outputs.write_job(
        job,
        found,
        folder / "fitted.toml",
        'The best fit. To carry its uncertainty, add [sample] file = "draws.csv".',
    )
    _write_draws(fitting, answer.spread, folder / "draws.csv")
    return {"fit": outputs.write_dataset(_dataset(fitting, answer), job, tally, folder / "fit.nc")}
