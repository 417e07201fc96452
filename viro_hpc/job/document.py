"""From the tables of a job file, and settings given on top of them, to a Job."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from viro_hpc.errors import InputError, brief, fold, require, table
from viro_hpc.job import limits, sweep
from viro_hpc.job.cautions import cautions_about_arms
from viro_hpc.job.fit import read_fit
from viro_hpc.job.keys import keys_of
from viro_hpc.job.layers import (
    leads_somewhere,
    merged_experiment,
    paths_in,
    read_layer,
    without_paths,
)
from viro_hpc.job.optimise import read_optimise
from viro_hpc.job.plan import UNNAMED, Experiment, Job
from viro_hpc.job.report import read_report, without_rival
from viro_hpc.job.rules import load_model
from viro_hpc.job.survey import Spread
from viro_hpc.model.declaration import DIMENSIONS, Model
from viro_hpc.model.tables import default_model
from viro_hpc.reading import values
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import plain

_EDITABLE = ("sample", "report", "fit", "optimise")


def _experiment_tables(given: Any) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    require(len(table(given, "[experiment]")), limits.EXPERIMENTS, "experiments", "")
    for spelled, own in given.items():
        try:
            name = values.label(spelled)
        except ValueError as error:
            raise InputError(f"the experiment name {brief(spelled)} {error}.") from None
        if name.casefold() in map(str.casefold, tables):
            raise InputError(f"two experiments are called {name}, case aside. Rename one.")
        tables[name] = own
    return tables or {UNNAMED: {}}


def _table_name(key: Any) -> str:
    return fold(key).replace("optimize", "optimise")


def _edited(document: Any, overrides: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The job with overrides such as sample.count made in its tables, and the other overrides."""
    top, rest = {_table_name(key): value for key, value in table(document, "a job").items()}, {}
    if len(top) < len(document):
        raise InputError("a table is given twice, in different letter case. Merge the two.")
    top = {
        key if key in (*_EDITABLE, "title", "experiment", "model") else spelled: value
        for spelled, (key, value) in zip(document, top.items(), strict=True)
    }

    def put(owner: Any, name: str, key: str, value: Any) -> Any:
        found = next((each for each in table(owner, "an experiment") if fold(each) == name), None)
        if found is None:
            return owner
        kept = {k: v for k, v in table(owner[found], f"[{name}]").items() if fold(k) != fold(key)}
        return {**owner, found: without_rival(kept, key) | {key: value}}

    for path, value in overrides.items():
        name, dot, key = str(path).partition(".")
        if fold(path) == "report":
            top["report"] = {**table(top.get("report", {}), "[report]"), **table(value, "report")}
        elif not (dot and (name := _table_name(name)) in _EDITABLE):
            rest[path] = value
        else:
            given = value
            if fold(key) in ("file", "data") and (typed := Source().path(value)).is_file():
                given = str(typed.absolute())  # from the shell's folder, not from the job's
            arms = table(top.get("experiment", {}), "[experiment]")
            edited = {arm: put(own, name, key, given) for arm, own in arms.items()}
            if name not in ("report", *top) and all(edited[arm] is arms[arm] for arm in arms):
                if (name, fold(key)) != ("sample", "file"):
                    raise InputError(f"{path} cannot be set, as the job has no [{name}].")
                top[name] = {}
            top = put({"report": {}} | top | {"experiment": edited}, name, key, given)
    return top, rest


def _word_in(given: Any, key: str) -> Any:
    """What one part of a job says of a key of [model], unchecked."""
    for spelled, value in given.items() if isinstance(given, Mapping) else ():
        if fold(spelled) == key:
            return values.word(value)
        if fold(spelled) in ("model", "sweep") and (found := _word_in(value, key)) is not None:
            return found
    return None


def _geometry(*parts: Any) -> str:
    """The one geometry that the parts come to, if there is one. It gives densities their unit."""
    found = next(
        (each for part in parts if (each := _word_in(part, "geometry")) is not None), "plane"
    )
    return found if isinstance(found, str) and found in DIMENSIONS else ""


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
    top, overrides = _edited(document, overrides or {})
    tables, models = _experiment_tables(top.get("experiment", {})), {}
    forced = _model_named(overrides, typed)
    usual = forced or _model_named(top.get("model"), source) or default_model()
    for name, own in tables.items():
        with _within(name):
            models[name] = forced or _model_named(own, source) or usual
    every = tuple(dict.fromkeys(models.values()))
    forms = {
        name: (model, every, _geometry(overrides, tables[name], top))
        for name, model in models.items()
    }
    shared = {
        form: (
            read_layer(top, "", source, keys_of(*form), bare=False),
            read_layer(overrides, "", typed, keys_of(*form), bare=True),
        )
        for form in dict.fromkeys(forms.values())
    }
    layers = {}
    for name, (model, _, geometry) in forms.items():
        with _within(name):
            own = read_layer(tables[name], "", source, keys_of(model, (), geometry), bare=True)
            layers[name] = [shared[forms[name]][0], own, shared[forms[name]][1]]
    samples = (axis for common, _ in shared.values() for axis in common.axes)
    if absent := {arm for axis in samples for arm in axis.own} - set(tables):
        source.notes.append(
            f"[sample] left out the columns of {', '.join(sorted(absent))}, as there is "
            "no such experiment."
        )
    experiments: list[Experiment] = []
    for name, (common, own, last) in layers.items():
        idle = {  # such as the dose, in an arm that has no injection
            path
            for path in paths_in(common) | paths_in(last)
            if not leads_somewhere(path, layers[name])
            and any(leads_somewhere(path, each) for each in layers.values())
        }
        with _within(name):
            parts = (
                [without_paths(common, idle), own, without_paths(last, idle)]
                if idle
                else layers[name]
            )
            experiments.append(merged_experiment(name, parts, keys_of(*forms[name])))
            if checked:
                experiments[-1].check(spread)
                runs = sum(experiment.most_runs for experiment in experiments)
                require(runs, limits.RUNS, "runs", "Split the job.")
    searches = {}
    if {"fit", "optimise"} <= set(top):
        raise InputError(
            "a job has [fit] or [optimise], not both. Fit first, and optimise the fitted job."
        )
    if "fit" in top:
        searches["fit"] = read_fit(top["fit"], experiments, source)
    if "optimise" in top:
        searches["optimise"] = read_optimise(top["optimise"], experiments)
    free = {key for each in searches.values() for key in each["parameters"]}
    notes = source.notes + (cautions_about_arms(experiments, free) if checked else [])
    report = read_report(top.get("report", {}), list(tables))
    try:
        title = values.text(top.get("title", ""))
    except ValueError:
        raise InputError("title must be text in quotes.") from None
    return Job(title, tuple(experiments), list(dict.fromkeys(notes)), report, searches)
