"""What in a result could mislead its reader."""

import json
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr

from viro_analysis.results import is_continuum, label_of, points, sweep_dimensions

# Given a point's number and an end time (h): its fewest uninfected cells with dx halved.
Refine = Callable[[int, float], float | None]

_POINTS_REFINED = 6
_FEW_CELLS = 30
_TCP_SHIFT = 0.01


def _about_runs(results: xr.Dataset) -> list[str]:
    status, found = results.status.values, []
    done, failed, waiting = (int((status == word).sum()) for word in ("done", "failed", "waiting"))
    if failed or waiting:
        found.append(
            f"The analysis rests on {done:,} of {done + failed + waiting:,} runs: "
            f"{failed:,} failed and {waiting:,} are still waiting."
            + (" Short runs, such as early extinctions, tend to finish first." if waiting else "")
        )
    if failed:
        reasons = results.failure_reason.values[status == "failed"]
        found.append(
            f"Failed runs are left out, which may bias the result. The first: {reasons[0]}"
        )
    contact = results.wall_contact_time.values
    if reached := int(np.isfinite(contact).sum()):
        found.append(
            f"The tumour reaches the wall in {reached:,} of {done:,} runs, first at "
            f"{np.nanmin(contact):.4g} h. From then on the wall holds it back. Raise L."
        )
    return found


def _about_grid(results: xr.Dataset, refine: Refine) -> list[str]:
    dimensions = sweep_dimensions(results)
    series = results.uninfected.transpose(*dimensions, "time").values.reshape(-1, results.time.size)
    fewest = np.nan_to_num(series.min(axis=1), nan=np.inf)
    doubtful = [n for n in np.argsort(abs(np.log(fewest + 1e-9))) if 1e-3 < fewest[n] < _FEW_CELLS]
    places: list[dict[Hashable, int]] = list(points(results, dimensions)) if doubtful else []
    found = []
    for number in doubtful[:_POINTS_REFINED]:
        lowest_at = float(results.time[series[number].argmin()])
        finer = refine(int(number), min(2 * lowest_at + 20, float(results.time[-1])))
        if finer is not None and abs(np.exp(-finer) - np.exp(-fewest[number])) > _TCP_SHIFT:
            label = label_of(results, places[number])
            where = f" ({label})" if label else ""
            found.append(
                f"The largest Poissonian TCP{where} moves from "
                f"{np.exp(-fewest[number]):.3f} to {np.exp(-finer):.3f} when dx is halved. "
                "Lower dx until it settles."
            )
    return found


def cautions_about(results: xr.Dataset, refine: Refine | None = None) -> list[str]:
    """What running the job showed, as sentences."""
    return _about_runs(results) + (
        _about_grid(results, refine) if refine and is_continuum(results) else []
    )


def cautions_about_settings(results: xr.Dataset) -> list[str]:
    """What was known before the job ran."""
    return list(json.loads(results.attrs.get("cautions", "[]")))
