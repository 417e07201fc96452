"""The value of a swept setting that gives a wanted probability of tumour control."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtrc, chdtri, expit, log_expit, logit, xlogy

from viro_analysis.control import proportion
from viro_analysis.results import by_seed, described, is_continuum

_STEEPEST = 1e4  # the slope, in logits over the tested range, that stands for a clean step


class _Counts(NamedTuple):
    x: NDArray[np.float64]  # the tested values, scaled to [0, 1]
    hits: NDArray[np.float64]
    runs: NDArray[np.float64]

    def likelihood(self, logits: NDArray[np.float64]) -> float:
        return float(self.hits @ log_expit(logits) + (self.runs - self.hits) @ log_expit(-logits))

    def best_along(self, base: Any, direction: Any) -> float:
        """The multiple of a direction that, added to base logits, fits best."""

        def score(step: float) -> float:
            logits = base + step * direction
            misfit = self.hits * expit(-logits) - (self.runs - self.hits) * expit(logits)
            return float((misfit * direction).sum())

        if score(_STEEPEST) >= 0 or score(-_STEEPEST) <= 0:
            return _STEEPEST if score(0) > 0 else -_STEEPEST
        return float(brentq(score, -_STEEPEST, _STEEPEST, maxiter=500))

    def fit(self) -> tuple[float, float]:
        """Intercept and slope of greatest likelihood."""
        line = np.zeros(2)
        terms = np.stack([np.ones_like(self.x), self.x])
        for _ in range(60):  # Newton's method; the small ridge keeps a clean step finite
            chance = expit(line @ terms)
            curvature = (terms * self.runs * chance * (1 - chance)) @ terms.T + 1e-8 * np.eye(2)
            step = np.linalg.solve(
                curvature, terms @ (self.hits - self.runs * chance) - 1e-8 * line
            )
            while self.likelihood((line + step) @ terms) < self.likelihood(line @ terms) - 1e-9:
                step /= 2
            line += step
            if np.abs(step).max() < 1e-9:
                break
        return line[0], line[1]

    def interval(self, target: float, estimate: float, least: float) -> list[float]:
        """Where the best curve through the target logit has a likelihood of at least `least`."""

        def excess(at: float) -> float:
            slope = self.best_along(target, self.x - at)
            return self.likelihood(target + slope * (self.x - at)) - least

        ends = []
        for sign in (-1, 1):
            trials = estimate + sign * 2.0 ** np.arange(-5, 5)
            beyond = next((at for at in trials if excess(at) < 0), None)
            ends.append(sign * np.inf if beyond is None else brentq(excess, estimate, beyond))
        return ends


def _fit_one(
    hits: NDArray[Any], runs: NDArray[Any], x: NDArray[Any], levels: NDArray[Any], confidence: float
) -> tuple[NDArray[Any], NDArray[Any], float]:
    """The curve at x; for each level its estimate, low end and high end; the fit's p-value."""
    counts = _Counts(x[runs > 0], hits[runs > 0], runs[runs > 0])
    found = np.full((levels.size, 3), np.nan)
    if np.unique(counts.x).size < 2:
        return np.full(2, np.nan), found, np.nan
    intercept, slope = counts.fit()
    best, shares = counts.likelihood(intercept + slope * counts.x), counts.hits / counts.runs
    for row, level in enumerate(levels):
        estimate = (logit(level) - intercept) / slope if slope else np.nan
        if shares.min() <= level <= shares.max() and counts.x.min() <= estimate <= counts.x.max():
            least = best - chdtri(1, 1 - confidence) / 2
            found[row] = estimate, *counts.interval(logit(level), estimate, least)
    perfect = (xlogy(counts.hits, shares) + xlogy(counts.runs - counts.hits, 1 - shares)).sum()
    fit = chdtrc(shares.size - 2, max(0, 2 * (perfect - best))) if shares.size > 2 else np.nan
    return np.array([intercept, slope]), found, fit


def dose_response(
    results: xr.Dataset, key: str, levels: Sequence[float] = (0.5, 0.9), confidence: float = 0.95
) -> xr.Dataset:
    """A logistic fit of the final TCP along a swept setting: in its logarithm, if all are positive.

    `value` gives each `level` of control, with a profile-likelihood interval from `low` to `high`.
    Where the data do not bracket a level these are NaN, and `bracketed` is false. A small
    `fit_p_value` means that the curve does not suit the data.
    """
    if is_continuum(results):
        raise ValueError("a dose-response fit needs counted runs, so use the agent model.")
    if key not in results.coords or results[key].ndim != 1 or results[key].dtype.kind not in "if":
        raise ValueError(f"{key} is not a number that these results sweep.")
    if np.unique(results[key]).size < 2 or not all(0 < p < 1 for p in (*levels, confidence)):
        raise ValueError(f"a fit needs two values of {key}, and levels between 0 and 1.")
    tested, along = results[key], results[key].dims[0]
    logarithmic = bool((tested > 0).all())
    scaled = np.log(tested.values) if logarithmic else tested.values
    start, span = scaled.min(), np.ptp(scaled)

    def unscaled(x: Any) -> Any:
        return np.exp(start + span * x) if logarithmic else start + span * x

    final = by_seed(results.uninfected.isel(time=-1, drop=True)).compute()
    hits, runs = (final == 0).sum("seed"), final.notnull().sum("seed")
    line, found, fit = xr.apply_ufunc(
        lambda h, n: _fit_one(h, n, (scaled - start) / span, np.array(levels), confidence),
        *(hits, runs),
        input_core_dims=[[along], [along]],
        output_core_dims=[["term"], ["level", "end"], []],
        vectorize=True,
    )
    x = xr.DataArray(np.linspace(0, 1, 101), dims="curve_at")
    unit, found = tested.attrs.get("units", "1"), unscaled(found)
    interval = f"end of the {100 * confidence:g}% interval"
    response = proportion("tcp", hits, runs, confidence).assign(
        runs=described(runs, "finished runs"),
        curve=described(expit(line.isel(term=0) + line.isel(term=1) * x), "fitted TCP"),
        value=described(found.isel(end=0), f"{key} for this level of control", unit),
        low=described(found.isel(end=1), f"lower {interval}", unit),
        high=described(found.isel(end=2), f"upper {interval}", unit),
        bracketed=found.isel(end=0).notnull(),
        fit_p_value=described(fit, "p-value of the fit's deviance"),
    )
    response = response.assign_coords(level=list(levels), curve_at=unscaled(x.values))
    return response.assign_attrs(key=key, scale="log" if logarithmic else "linear")
