"""From the tables of a job file, and settings given on top of them, to a Job."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from viro_hpc.errors import InputError
from viro_hpc.job import keys, limits, sweep, values
from viro_hpc.job.entries import read_entries
from viro_hpc.job.plan import UNNAMED, Experiment, Job
from viro_hpc.job.protocol import PROTOCOL
from viro_hpc.job.sample import read_sample
from viro_hpc.job.settings import DECLARED, TABLES
from viro_hpc.job.sweep import Axis
from viro_hpc.job.text import Source
from viro_hpc.job.values import brief, fold, plain

_RIVALS = {"fields_at": "fields_every", "fields_every": "fields_at"}
_TOP = ("title", *TABLES, *PROTOCOL, "sweep", "sample", "experiment")


@dataclass
class _Layer:
    """What one part of a job says: its top level, one experiment, or the command line."""

    values: dict[str, Any] = field(default_factory=dict)
    axes: list[Axis] = field(default_factory=list)

    def put(self, key: str, value: Any, where: str) -> None:
        if key in self.values:
            raise InputError(f"{where} {key} is given twice. Remove one.")
        self.values[key] = value


def _read_table(layer: _Layer, name: str, given: Any) -> None:
    for spelled, value in values.table(given, f"[{name}]").items():
        if fold(spelled) in _TOP:
            place = "at the top, before any table" if fold(spelled) == "title" else "on its own"
            raise InputError(f"[{name}] {spelled} is in the wrong table. Put it {place}.")
        key = keys.standard_key(spelled, f"[{name}]")
        home = DECLARED[key]["table"] if key in DECLARED else key.split(".")[0]
        if home != name:
            raise InputError(f"[{name}] {key} is in the wrong table. Move it to [{home}].")
        if _is_sweep(key, value):
            raise InputError(f"[{name}] {key} takes one value. To try several, move it to [sweep].")
        layer.put(key, keys.standard_value(key, value, f"[{name}]"), f"[{name}]")


def _is_sweep(key: str, value: Any) -> bool:
    return isinstance(plain(value), list | Mapping) and key not in ("seeds", "fields_at")


def _is_path(kind: str, given: Any) -> bool:
    """Whether this is TOML's reading of injection.boost.dose = 1, rather than an entry."""
    return isinstance(given, Mapping) and any(
        isinstance(value, Mapping) and (kind, fold(key)) != ("shape", "mask")
        for key, value in given.items()
    )


def _read_layer(given: Any, where: str, source: Source, bare: bool) -> _Layer:
    """`bare` allows settings outside their tables."""
    layer, sample = _Layer(), []
    for spelled, value in values.table(given, where or "a job").items():
        name = fold(spelled)
        if name in TABLES:
            _read_table(layer, name, value)
        elif name in PROTOCOL and not _is_path(name, value):
            layer.put(name, read_entries(name, value, where, source), where)
        elif name == "sweep":
            layer.axes += sweep.read_sweep(value, f"{where} [sweep]".strip())
        elif name == "sample":
            sample = [read_sample(value, f"{where} [sample]".strip(), source)]
        elif bare:
            for path, item in keys.flattened({spelled: value}):
                key = keys.standard_key(path, where)
                if _is_sweep(key, item):
                    layer.axes += sweep.read_sweep({key: item}, where)
                else:
                    layer.put(key, keys.standard_value(key, item, where), where)
        elif keys.is_key(spelled) and (key := keys.standard_key(spelled, "")) in DECLARED:
            raise InputError(
                f"{key} is outside its table. Put it under [{DECLARED[key]['table']}]."
            )
        elif name not in ("title", "experiment"):
            hint = values.suggestion(str(spelled), [*_TOP, *DECLARED])
            raise InputError(f"{values.text(str(spelled))[:60]} is not part of a job. {hint}")
    layer.axes += sample
    sweep.require_disjoint(layer.axes, where)
    return layer


def _merged(name: str, layers: list[_Layer]) -> Experiment:
    """Later layers win. A value replaces an earlier sweep of its key, and a sweep a value."""
    merged: dict[str, Any] = {}
    axes: list[Axis] = []
    for layer in layers:
        replaced = {*layer.values, *(key for axis in layer.axes for key in axis.columns)}
        names = {axis.name for axis in layer.axes}
        axes = [axis for axis in axes if axis.name not in names and set(axis.columns) - replaced]
        for axis in axes:
            if clash := set(axis.columns) & replaced:
                raise InputError(
                    f"{min(clash)} varies with other keys along {axis.name}, so it cannot be set "
                    f"alone. Set all of {', '.join(axis.columns)}, or edit that table."
                )
        axes += layer.axes
        for key in layer.values:
            if key in _RIVALS and _RIVALS[key] not in layer.values:
                merged.pop(_RIVALS[key], None)
        merged |= {key: value for key, value in layer.values.items() if "." not in key}
        for path in (key for key in layer.values if "." in key):
            keys.assign(merged, path, layer.values[path])
    limits.require(len(axes), limits.DIMENSIONS, "sweep dimensions", "Use [sample].")
    return Experiment(name, merged, tuple(sorted(axes, key=lambda axis: axis.design is not None)))


def _experiment_tables(given: Any) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    limits.require(len(values.table(given, "[experiment]")), limits.EXPERIMENTS, "experiments", "")
    for spelled, table in given.items():
        try:
            name = values.name(spelled)
        except ValueError as error:
            raise InputError(f"the experiment name {brief(spelled)} {error}.") from None
        if name.casefold() in map(str.casefold, tables):
            raise InputError(f"two experiments are called {name}, case aside. Rename one.")
        tables[name] = table
    return tables or {UNNAMED: {}}


def read_job(
    document: Any,
    overrides: Mapping[str, Any] | None = None,
    source: Source | None = None,
    checked: bool = True,
) -> Job:
    """The job that a document describes. A job that was stored need not be `checked` again."""
    source = source or Source()
    common = _read_layer(document, "", source, bare=False)
    last = _read_layer(overrides or {}, "", Source(notes=source.notes), bare=True)
    top = {fold(key): value for key, value in document.items()}
    if len(top) < len(document):
        raise InputError("a table is given twice, in different letter case. Merge the two.")
    experiments = []
    for name, table in _experiment_tables(top.get("experiment", {})).items():
        try:
            own = _read_layer(table, "", source, bare=True)
            experiments.append(_merged(name, [common, own, last]))
            if checked:
                _ = experiments[-1].survey
                runs = sum(experiment.most_runs for experiment in experiments)
                limits.require(runs, limits.RUNS, "runs", "Split the job.")
        except InputError as error:
            where = f"[experiment.{name}] " if name != UNNAMED else ""
            raise InputError(where + str(error).strip()) from None
    try:
        return Job(values.text(top.get("title", "")), tuple(experiments), source.notes)
    except ValueError:
        raise InputError("title must be text in quotes.") from None
