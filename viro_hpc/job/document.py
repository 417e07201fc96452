"""From the tables of a job file, and settings given on top of them, to a Job."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from viro_hpc.errors import InputError, brief, fold, require, suggestion, table
from viro_hpc.job import limits, sweep
from viro_hpc.job.entries import read_entries
from viro_hpc.job.keys import Keys, assign, flattened, keys_of
from viro_hpc.job.plan import UNNAMED, Experiment, Job
from viro_hpc.job.protocol import PROTOCOL
from viro_hpc.job.rules import load_model
from viro_hpc.job.sample import read_sample
from viro_hpc.job.settings import TABLES
from viro_hpc.job.survey import Spread
from viro_hpc.job.sweep import Axis
from viro_hpc.model.declaration import Model
from viro_hpc.model.tables import default_model
from viro_hpc.reading import values
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import plain

_RIVALS = {"fields_at": "fields_every", "fields_every": "fields_at"}
_LISTS = ("seeds", "fields_at", "rules")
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


def _read_table(layer: _Layer, name: str, given: Any, keys: Keys) -> None:
    for spelled, value in table(given, f"[{name}]").items():
        if fold(spelled) in _TOP:
            place = "at the top, before any table" if fold(spelled) == "title" else "on its own"
            raise InputError(f"[{name}] {spelled} is in the wrong table. Put it {place}.")
        key = keys.standard_key(spelled, f"[{name}]")
        if (home := keys.table_of(key)) != name:
            raise InputError(f"[{name}] {key} is in the wrong table. Move it to [{home}].")
        if _is_sweep(key, value):
            raise InputError(f"[{name}] {key} takes one value. To try several, move it to [sweep].")
        layer.put(key, keys.standard_value(key, value, f"[{name}]"), f"[{name}]")


def _is_sweep(key: str, value: Any) -> bool:
    return isinstance(plain(value), list | Mapping) and key not in _LISTS


def _is_path(kind: str, given: Any) -> bool:
    """Whether this is TOML's reading of injection.boost.dose = 1, rather than an entry."""
    return isinstance(given, Mapping) and any(
        isinstance(value, Mapping) and (kind, fold(key)) != ("shape", "mask")
        for key, value in given.items()
    )


def _read_layer(given: Any, where: str, source: Source, keys: Keys, bare: bool) -> _Layer:
    """`bare` allows settings outside their tables."""
    layer, sample = _Layer(), []
    for spelled, value in table(given, where or "a job").items():
        name = fold(spelled)
        if name in TABLES:
            _read_table(layer, name, value, keys)
        elif name in PROTOCOL and not _is_path(name, value):
            layer.put(name, read_entries(name, value, where, source, keys), where)
        elif name == "sweep":
            layer.axes += sweep.read_sweep(value, f"{where} [sweep]".strip(), keys)
        elif name == "sample":
            sample = [read_sample(value, f"{where} [sample]".strip(), source, keys)]
        elif bare:
            for path, item in flattened({spelled: value}):
                key = keys.standard_key(path, where)
                if _is_sweep(key, item):
                    layer.axes += sweep.read_sweep({key: item}, where, keys)
                else:
                    layer.put(key, keys.standard_value(key, item, where), where)
        elif keys.is_key(spelled) and "." not in (key := keys.standard_key(spelled, "")):
            raise InputError(f"{key} is outside its table. Put it under [{keys.table_of(key)}].")
        elif name not in ("title", "experiment"):
            hint = suggestion(str(spelled), [*_TOP, *keys.names])
            if name in ("cells", "fields"):
                hint = 'A job names its model file: [model] rules = "FILE".'
            raise InputError(f"{values.text(str(spelled))[:60]} is not part of a job. {hint}")
    layer.axes += sample
    sweep.require_disjoint(layer.axes, where)
    return layer


def _merged(name: str, layers: list[_Layer], keys: Keys) -> Experiment:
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
            assign(merged, path, layer.values[path])
    require(len(axes), limits.DIMENSIONS, "sweep dimensions", "Use [sample].")
    merged = {key: value for key, value in merged.items() if not keys.is_foreign(key)}
    changed = (key for change in merged.get("change", ()) for key in change.values)
    for key in filter(keys.is_foreign, [*changed, *(key for axis in axes for key in axis.columns)]):
        raise InputError(f"its model has no {key} to vary. Vary it in the experiments that do.")
    merged["rules"] = keys.model
    return Experiment(name, merged, tuple(sorted(axes, key=lambda axis: axis.design is not None)))


def _experiment_tables(given: Any) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    require(len(table(given, "[experiment]")), limits.EXPERIMENTS, "experiments", "")
    for spelled, own in given.items():
        try:
            name = values.name(spelled)
        except ValueError as error:
            raise InputError(f"the experiment name {brief(spelled)} {error}.") from None
        if name.casefold() in map(str.casefold, tables):
            raise InputError(f"two experiments are called {name}, case aside. Rename one.")
        tables[name] = own
    return tables or {UNNAMED: {}}


def _model_named(given: Any, source: Source) -> Model | None:
    """The model that one part of a job picks. It decides which other keys there are."""
    for spelled, value in given.items() if isinstance(given, Mapping) else ():
        if fold(spelled) in ("rules", "model.rules"):
            if isinstance(plain(value), list):
                sweep.require_sweepable("rules", "")
            return load_model(value, source)
        if fold(spelled) == "model" and (model := _model_named(value, source)):
            return model
    return None


@contextlib.contextmanager
def _within(experiment: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        where = f"[experiment.{experiment}] " if experiment != UNNAMED else ""
        raise InputError(where + str(error).strip()) from None


def read_job(
    document: Any,
    overrides: Mapping[str, Any] | None = None,
    source: Source | None = None,
    checked: bool = True,
    spread: Spread | None = None,
) -> Job:
    """The job that a document describes. A job that was stored need not be `checked` again."""
    source = source or Source()
    typed = Source(notes=source.notes)
    top = {fold(key): value for key, value in table(document, "a job").items()}
    if len(top) < len(document):
        raise InputError("a table is given twice, in different letter case. Merge the two.")
    tables, models = _experiment_tables(top.get("experiment", {})), {}
    forced = _model_named(overrides, typed)
    usual = forced or _model_named(top.get("model"), source) or default_model()
    for name, own in tables.items():
        with _within(name):
            models[name] = forced or _model_named(own, source) or usual
    every = tuple(dict.fromkeys(models.values()))
    shared = {
        model: (
            _read_layer(document, "", source, keys_of(model, every), bare=False),
            _read_layer(overrides or {}, "", typed, keys_of(model, every), bare=True),
        )
        for model in every
    }
    experiments: list[Experiment] = []
    for name, model in models.items():
        with _within(name):
            own = _read_layer(tables[name], "", source, keys_of(model), bare=True)
            common, last = shared[model]
            experiments.append(_merged(name, [common, own, last], keys_of(model, every)))
            if checked:
                experiments[-1].check(spread)
                runs = sum(experiment.most_runs for experiment in experiments)
                require(runs, limits.RUNS, "runs", "Split the job.")
    try:
        title = values.text(top.get("title", ""))
    except ValueError:
        raise InputError("title must be text in quotes.") from None
    return Job(title, tuple(experiments), list(dict.fromkeys(source.notes)))
