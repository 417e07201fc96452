"""What counts as one independent observation: a patient, or with no cohort a seed.

Unless they have seeds of their own, all patients run on the same, and a lucky seed can favour them
all. What the seeds share is estimated as a second random effect, and widens the intervals.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from viro_hpc.model import intervals
from viro_hpc.model.intervals import Estimate

Table = NDArray[np.float64]


def table_of(values: xr.DataArray) -> Table:
    """A row for each unit, and a column for each of its runs."""
    if others := [name for name in values.dims if name not in ("sample", "seed")]:
        raise ValueError(f"an arm is one treatment, but {others[0]} varies. Pick a value with sel.")
    ordered = values.transpose("sample", "seed", missing_dims="ignore").values.astype(float)
    patients = values.sizes.get("sample", 1)
    return ordered.reshape(patients if patients > 1 else ordered.size, -1)


def unit_means(table: Table) -> Table:
    """NaN for a unit with no finished run."""
    counts = np.isfinite(table).sum(axis=1)
    return np.asarray(np.nansum(table, axis=1) / np.where(counts, counts, np.nan))


def shared_by_seeds(table: Table) -> tuple[float, float]:
    """The variance that seeds add to the mean, and its term in Satterthwaite's formula."""
    table = table[:, np.isfinite(table).any(axis=0)]
    table = table[np.isfinite(table).all(axis=1)]
    if min(table.shape) < 2:
        return 0.0, 0.0
    (patients, seeds), within = table.shape, table - table.mean(axis=1, keepdims=True)
    noise = np.square(within - within.mean(axis=0)).sum() / (patients - 1) / (seeds - 1)
    between = within.mean(axis=0).var(ddof=1) / seeds
    added = between - noise / table.size
    return (float(added), float(between**2 / (seeds - 1))) if added > 0 else (0.0, 0.0)


def _widened(found: Estimate, means: list[Table], tables: list[Table]) -> Estimate:
    added, doubt = np.sum([shared_by_seeds(each) for each in tables], axis=0)
    known = [each[np.isfinite(each)] for each in means]
    if not added or min(map(len, known)) < 2:
        return found
    own = [each.var(ddof=1) / each.size for each in known]
    doubt += sum(part**2 / (each.size - 1) for part, each in zip(own, known, strict=True))
    variance = sum(own) + added
    wide = intervals.student(found.value, variance, max(1, variance**2 / doubt), 0.95)
    low, high = min(found.low, wide.low), max(found.high, wide.high)
    return Estimate(found.value, low, high, max(found.p_value, wide.p_value))


def _within(found: Estimate, least: float) -> Estimate:
    return found._replace(low=max(found.low, least), high=min(found.high, 1))


def share_seeds(data: xr.DataArray | xr.Dataset) -> bool:
    cohort = data.sizes.get("sample", 1) > 1
    return cohort and "seed" in data.coords and "seed_offset" not in data.coords


def share_one_seed(data: xr.DataArray | xr.Dataset) -> bool:
    """Then nothing shows how much of an outcome is that seed's luck."""
    return share_seeds(data) and data["seed"].size == 1


def are_confounded(first: xr.DataArray | xr.Dataset, second: xr.DataArray | xr.Dataset) -> bool:
    """Whether a difference between two arms may be all that between two seeds."""
    alone = share_one_seed(first) and share_one_seed(second)
    return alone and first["seed"].item() != second["seed"].item()


def are_draws(data: xr.DataArray | xr.Dataset) -> bool:
    return data.sizes.get("sample", 1) > 1 and intervals.are_draws(data["sample"].values)


def mean_of(values: xr.DataArray, share: bool = False) -> Estimate:
    means = unit_means(table := table_of(values))
    if are_draws(values):
        return intervals.range_of(means)
    found = (intervals.share_of if share else intervals.mean_of)(means)
    found = _widened(found, [means], [table]) if share_seeds(values) else found
    return _within(found, 0) if share else found


def _same(name: str, first: Any, second: Any) -> bool:
    return (
        name in first.dims
        and name in second.dims
        and first[name].variable.equals(second[name].variable)
    )


def are_paired(first: xr.DataArray, second: xr.DataArray) -> bool:
    cohort = max(each.sizes.get("sample", 1) for each in (first, second)) > 1
    return _same("sample" if cohort else "seed", first, second)


def difference(first: xr.DataArray, second: xr.DataArray, share: bool = False) -> Estimate:
    tables, paired = [table_of(first), table_of(second)], are_paired(first, second)
    means = list(map(unit_means, tables))
    if are_draws(first) or are_draws(second):
        gaps = means[0] - means[1] if paired else np.subtract.outer(*(e[:1000] for e in means))
        return intervals.range_of(gaps)
    found = intervals.difference(means[0], means[1], paired, share)
    if are_confounded(first, second):
        return Estimate(found.value, np.nan, np.nan)
    if paired:
        means = [means[0] - means[1]]
        tables = [tables[0] - tables[1]] if _same("seed", first, second) else tables
    if share_seeds(first) or share_seeds(second):
        found = _widened(found, means, tables)
    return _within(found, -1) if share else found
