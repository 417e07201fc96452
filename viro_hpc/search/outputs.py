"""What every search writes: a dataset, and a job file that runs."""

import json
from pathlib import Path
from typing import Any

import tomli_w
import xarray as xr

from viro_hpc.job.entries import write_entry
from viro_hpc.job.keys import assign, keys_of
from viro_hpc.job.plan import UNNAMED, Experiment, Job
from viro_hpc.job.protocol import PROTOCOL
from viro_hpc.job.rules import load_model
from viro_hpc.model.declaration import DEFAULT
from viro_hpc.model.tables import shipped_models
from viro_hpc.reading.text import Source
from viro_hpc.reading.values import plain
from viro_hpc.storage.files import replacing
from viro_hpc.storage.results import schema


def _given(experiment: Experiment, found: dict[str, Any]) -> dict[str, Any]:
    """What its job said of an experiment, with the values that a search found."""
    values = {key: value for key, value in experiment.values.items() if value is not None}
    for key, value in found.items():
        assign(values, key, value)
    names = (name for name in shipped_models() if load_model(name, Source()) == experiment.model)
    values["rules"] = next(names, experiment.model.document())
    given = {
        key: list(map(write_entry, value)) if key in PROTOCOL else plain(value)
        for key, value in values.items()
    }
    whole = experiment.document()
    return {key: value for key, value in given.items() if value != DEFAULT} | {
        key: whole[key] for key in ("sweep", "sample") if key in whole
    }


def write_job(job: Job, found: dict[str, dict[str, Any]], path: Path, comment: str) -> None:
    """`found` has values by experiment. What all experiments share stands once."""
    own = {each.name: _given(each, found.get(each.name, {})) for each in job.experiments}
    keys = keys_of(job.experiments[0].model)
    top: dict[str, Any] = {"title": job.title} if job.title else {}
    for key, value in list(own[job.experiments[0].name].items()):
        if all(each.get(key) == value for each in own.values()):
            is_table = key in (*PROTOCOL, "sweep", "sample")
            (top if is_table else top.setdefault(keys.table_of(key), {}))[key] = value
            for each in own.values():
                del each[key]
    top |= {"report": job.report} if job.report else {}
    top |= {"experiment": own} if list(own) != [UNNAMED] else {}
    with replacing(path) as draft:
        draft.write_text(f"# {comment}\n{tomli_w.dumps(top)}", "utf-8")


def write_dataset(data: xr.Dataset, job: Job, tally: dict[str, Any], path: Path) -> Path:
    attributes = schema.global_attributes(job, job.experiments[0])
    shared = {key: attributes[key] for key in ("format_version", "title", "job", "versions")}
    counts = {
        "runs": tally["runs"],
        "failed_runs": tally["failed"],
        "first_failure": tally["reason"],
    }
    data = data.assign_attrs(shared | counts | {"cautions": json.dumps(job.cautions())})
    with replacing(path) as draft:
        draft.write_bytes(data.to_netcdf(engine="h5netcdf"))
    return path
