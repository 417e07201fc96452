"""Sampling designs: a [sample] table becomes one axis with a row for each point."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field, model_validator

from viro_hpc.errors import InputError, fold, require, standard_keys, table
from viro_hpc.job import limits, sweep
from viro_hpc.job.cohort import read_cohort
from viro_hpc.job.keys import Keys, flattened
from viro_hpc.job.sweep import Axis
from viro_hpc.reading import values
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import Count, Number, Positive, Record, Word, validated

_NEEDS = {
    "uniform": {"start", "to"},
    "log-uniform": {"start", "to"},
    "normal": {"mean", "sd"},
    "log-normal": {"median", "sigma"},
}
_MORRIS_LEVELS = 4


class _Distribution(Record):
    distribution: Annotated[Literal["uniform", "log-uniform", "normal", "log-normal"], Word] = (
        "uniform"
    )
    start: Number = Field(0.0, alias="from")
    to: Number = 0.0
    mean: Number = 0.0
    sd: Positive = 1.0
    median: Positive = 1.0
    sigma: Positive = 1.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needs = _NEEDS[self.distribution]
        if self.model_fields_set - {"distribution"} != needs:
            listed = " and ".join(sorted(needs)).replace("start", "from")
            raise ValueError(f"is {self.distribution}, which takes {listed} and nothing else")
        if "to" in needs and self.start >= self.to:
            raise ValueError("needs from to be less than to")
        if self.distribution == "log-uniform" and self.start <= 0:
            raise ValueError("is log-uniform, so from must be greater than 0")
        return self

    def at(self, share: NDArray[np.float64], signed: bool) -> NDArray[np.float64]:
        """Quantiles. A normal distribution is cut off at 0 unless the key may be negative."""
        from scipy.special import ndtr, ndtri

        if self.distribution == "uniform":
            return self.start + share * (self.to - self.start)
        if self.distribution == "log-uniform":
            return self.start * np.exp(share * math.log(self.to / self.start))
        if self.distribution == "log-normal":
            return self.median * np.exp(self.sigma * ndtri(share))
        below = 0.0 if signed else ndtr(-self.mean / self.sd)
        return self.mean + self.sd * ndtri(below + share * (1 - below))


class _Design(Record):
    method: Annotated[Literal["latin-hypercube", "sobol", "sobol-indices", "morris"], Word] = (
        "latin-hypercube"
    )
    count: Count
    seed: Annotated[int, Field(ge=0, lt=2**32), BeforeValidator(values.whole)] = 1


def _unit_points(design: _Design, names: list[str], where: str) -> NDArray[np.float64]:
    """The design on the unit cube."""
    factor = {"sobol-indices": len(names) + 2, "morris": len(names) + 1}.get(design.method, 1)
    require(design.count * factor, limits.POINTS, "sample points", "Lower the count.")
    if factor > 1 and min(len(names), design.count) < 2:
        raise InputError(f"{where} {design.method} needs two or more keys and a count above 1.")
    problem = {"num_vars": len(names), "names": names, "bounds": [[0, 1]] * len(names)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        if design.method == "sobol-indices":
            from SALib.sample import sobol

            return sobol.sample(problem, design.count, calc_second_order=False, seed=design.seed)
        if design.method == "morris":
            from SALib.sample import morris

            levels = morris.sample(problem, design.count, _MORRIS_LEVELS, seed=design.seed)
            # Levels stand for the middles of equal shares, as a normal range has no ends.
            return (levels * (_MORRIS_LEVELS - 1) + 0.5) / _MORRIS_LEVELS
        from scipy.stats import qmc

        sampler = qmc.Sobol if design.method == "sobol" else qmc.LatinHypercube
        return sampler(len(names), rng=design.seed).random(design.count)


def _drawn(
    options: dict[str, Any], ranges: dict[str, Any], where: str, source: Source, keys: Keys
) -> Axis:
    if values.word(options.get("method")) == "lhs":
        options["method"] = "latin-hypercube"
    fields = standard_keys(options, [*_Design.model_fields, *_Seeding.model_fields], where)
    design = validated(_Design, fields, where)
    if not ranges:
        raise InputError(f"{where} varies nothing. Add alpha = {{ from = 500, to = 5000 }}.")
    if design.method.startswith("sobol") and design.count & (design.count - 1):
        source.notes.append(f"{where} a Sobol sample is balanced only if count is a power of 2.")
    known = ["distribution", "from", "to", "mean", "sd", "median", "sigma"]
    columns, shares = {}, _unit_points(design, list(ranges), where)
    for (key, given), share in zip(ranges.items(), shares.T, strict=True):
        fields = standard_keys(given, known, f"{where} {key}")
        for name in fields.keys() - {"distribution", "sigma"}:
            fields[name] = keys.converted(key, fields[name], where)
        spread = validated(_Distribution, fields, f"{where} {key}")
        with np.errstate(all="ignore"):
            drawn = spread.at(share, signed=keys.may_be_negative(key))
        drawn = np.rint(drawn) if key.endswith(".count") else drawn
        # Nine digits hide the last bits, in which maths libraries differ.
        columns[key] = sweep.column(key, [float(f"{value:.9g}") for value in drawn], where, keys)
    details = design.model_dump() | {"keys": list(columns)}
    if design.method == "morris":
        details["levels"] = _MORRIS_LEVELS
    return Axis("sample", columns, design=details)


def _stored(options: dict[str, Any], where: str, keys: Keys) -> Axis:
    """A sample as a resolved job holds it: the points themselves."""
    columns = sweep.columns_of(table(options["points"], f"{where} points"), where, keys)
    design = table(options.get("design", {"method": "table"}), f"{where} design")
    labels = options.get("labels")
    if labels is not None:
        labels = [str(label) for label in labels] if isinstance(labels, list) else []
        if not len(labels) == len(set(labels)) == len(next(iter(columns.values()))):
            raise InputError(f"{where} labels must list one different name for each point.")
    size, groups = (
        len(next(iter(columns.values()))),
        table(design.get("groups", {}), f"{where} groups"),
    )
    if not all(isinstance(each, list) and len(each) == size for each in groups.values()):
        raise InputError(f"{where} groups must each list one word for each point.")
    return Axis("sample", columns, labels, dict(design))


class _Seeding(Record):
    own_seeds: values.Switch = None


def read_sample(given: Any, where: str, source: Source, keys: Keys) -> Axis:
    """The axis of a [sample] table."""
    options: dict[str, Any] = {}
    ranges: dict[str, Any] = {}
    for name, value in flattened(table(given, where)):
        if fold(name) not in ("points", "design") and isinstance(value, Mapping):
            ranges[keys.standard_key(name, where)] = value
        elif keys.is_key(name):
            raise InputError(f"{where} {name} must be a range, such as {{ from = 1, to = 2 }}.")
        else:
            options[fold(name)] = values.plain(value)
    own = validated(_Seeding, {"own_seeds": options.pop("own_seeds", None)}, where).own_seeds
    axis = _points(options, ranges, where, source, keys)
    if own is None:
        return axis
    design = {key: value for key, value in (axis.design or {}).items() if key != "own_seeds"}
    return replace(axis, design=design | ({"own_seeds": True} if own else {}))


def _points(
    options: dict[str, Any], ranges: dict[str, Any], where: str, source: Source, keys: Keys
) -> Axis:
    if not {"file", "points"} & set(options):
        return _drawn(options, ranges, where, source, keys)
    if ranges:
        raise InputError(f"{where} takes its points from a table or from ranges, not both.")
    if "points" in options:
        return _stored(standard_keys(options, ["points", "design", "labels"], where), where, keys)
    options = standard_keys(options, ["file", "decimal", "ignore", "sheet", "own_seeds"], where)
    return read_cohort(source.path(options.pop("file")), source, keys, **options)
