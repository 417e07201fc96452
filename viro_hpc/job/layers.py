"""What each part of a job says, and how the parts come together in one experiment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from viro_hpc.errors import InputError, fold, require, suggestion, table
from viro_hpc.job import limits, sweep
from viro_hpc.job.entries import read_entries
from viro_hpc.job.keys import Keys, assign, entries_named, flattened
from viro_hpc.job.plan import Experiment
from viro_hpc.job.protocol import PROTOCOL
from viro_hpc.job.sample import read_sample
from viro_hpc.job.settings import TABLES
from viro_hpc.job.sweep import Axis
from viro_hpc.reading import values
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import plain

_READ_APART = ("experiment", "report", "fit", "optimise")
_RIVALS = {"fields_at": "fields_every", "fields_every": "fields_at"}
_LISTS = ("seeds", "fields_at", "rules")
_TOP = ("title", *TABLES, *PROTOCOL, "sweep", "sample", *_READ_APART)


@dataclass
class Layer:
    """What one part of a job says: its top level, one experiment, or the command line."""

    values: dict[str, Any] = field(default_factory=dict)
    axes: list[Axis] = field(default_factory=list)

    def put(self, key: str, value: Any, where: str) -> None:
        if key in self.values:
            raise InputError(f"{where} {key} is given twice. Remove one.")
        self.values[key] = value


def _read_table(layer: Layer, name: str, given: Any, keys: Keys) -> None:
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


def read_layer(given: Any, where: str, source: Source, keys: Keys, bare: bool) -> Layer:
    """`bare` allows settings outside their tables."""
    layer, sample = Layer(), []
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
        elif name not in ("title", *_READ_APART):
            hint = suggestion(str(spelled), [*_TOP, *keys.names])
            if name in ("cells", "fields"):
                hint = 'A job names its model file: [model] rules = "FILE".'
            raise InputError(f"{values.text(str(spelled))[:60]} is not part of a job. {hint}")
    layer.axes += sample
    sweep.require_disjoint(layer.axes, where)
    return layer


def _with_own_columns(name: str, layers: list[Layer]) -> Iterator[Layer]:
    """A sample's columns for this experiment alone take the place of its own values."""
    own = {key for layer in layers[:1] for axis in layer.axes for key in axis.own.get(name, ())}
    for place, layer in enumerate(layers):
        axes = (replace(e, columns=e.columns | e.own.get(name, {}), own={}) for e in layer.axes)
        kept = {key: value for key, value in layer.values.items() if place != 1 or key not in own}
        yield Layer(kept, [axis for axis in axes if axis.columns])


def merged_experiment(name: str, layers: list[Layer], keys: Keys) -> Experiment:
    """Later layers win. A value replaces an earlier sweep of its key, and a sweep a value."""
    merged: dict[str, Any] = {}
    axes: list[Axis] = []
    for layer in _with_own_columns(name, layers):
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


def paths_in(layer: Layer) -> set[str]:
    """Its keys that lead into the protocol."""
    keys = [*layer.values, *(key for axis in layer.axes for key in axis.columns)]
    return {key for key in keys if "." in key}


def leads_somewhere(path: str, layers: list[Layer]) -> bool:
    kind = path.split(".")[0]
    entries = next((each.values[kind] for each in layers[::-1] if kind in each.values), ())
    return bool(entries_named(entries, path, needed=False))


def without_paths(layer: Layer, paths: set[str]) -> Layer:
    axes = (
        replace(axis, columns={k: v for k, v in axis.columns.items() if k not in paths})
        for axis in layer.axes
    )
    values = {key: value for key, value in layer.values.items() if key not in paths}
    return Layer(values, [_distinct(axis) for axis in axes if axis.columns or axis.own])


def _distinct(axis: Axis) -> Axis:
    """With a key gone, a sweep's other keys may repeat their values."""
    if axis.design is not None or (len(axis.columns) == 1 and axis.name in axis.columns):
        return axis
    rows = dict.fromkeys(zip(*axis.columns.values(), strict=True))
    return replace(
        axis, columns=dict(zip(axis.columns, map(list, zip(*rows, strict=True)), strict=True))
    )
