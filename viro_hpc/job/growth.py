"""Whether a job may go on in the folder of an earlier one: it may only add runs."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import brief
from viro_hpc.job.plan import Experiment, Job
from viro_hpc.job.protocol import PROTOCOL
from viro_hpc.job.settings import DECLARED
from viro_hpc.reading.values import plain, tidy

_COMPARED_APART = ("rules", "seeds", "max_seeds", "tcp_precision")


def _rounded(identity: dict[str, Any]) -> str:
    return repr(sorted((k, tidy(v) if isinstance(v, float) else v) for k, v in identity.items()))


def places_in(new: Experiment, old: Experiment) -> NDArray[np.intp]:
    """Each old point's number among the new, or -1. 0.1 * 3 and 0.3 are one value."""
    order = np.argsort(new.point_keys)
    places = order[new.point_keys.searchsorted(old.point_keys, sorter=order) % order.size]
    if (lost := np.flatnonzero(new.point_keys[places] != old.point_keys)).size:
        others = np.flatnonzero(~np.isin(new.point_keys, old.point_keys)).tolist()
        near = {_rounded(new.identity(point)): point for point in others}
        places[lost] = [near.get(_rounded(old.identity(point)), -1) for point in lost.tolist()]
    return places


def _differences(old: Experiment, new: Experiment) -> Iterator[str]:
    for key in sorted(old.swept ^ new.swept):
        yield f"{key} is {'now' if key in new.swept else 'no longer'} swept"
    if old.swept != new.swept:
        return
    before, after = old.document(), new.document()
    if old.model.biology != new.model.biology:
        yield "the model's cells, fields or rules differ"
        return
    for key in (*old.model.parameters, *DECLARED, *PROTOCOL):
        was, now = before.get(key), after.get(key)
        if key == "dt" and was != now and None in (was, now) and old.stochastic and new.stochastic:
            continue  # it follows from each point's dose
        if key in PROTOCOL and was != now:
            yield f"the [[{key}]] tables differ"
        elif key not in _COMPARED_APART and was != now:
            was, now = ("unset" if value is None else brief(plain(value)) for value in (was, now))
            yield f"{key} was {was} and is now {now}"
    if (lost := np.flatnonzero((places := places_in(new, old)) < 0)).size:
        yield f"{lost.size} of its points are gone, such as {old.describe(int(lost[0]))}"
    if not (old.stochastic and new.stochastic):
        return
    if old.has_own_seeds != new.has_own_seeds:
        yield f"own_seeds is {'now' if new.has_own_seeds else 'no longer'} set"
    if (
        before.get("dt") != after.get("dt")
        and None in (before.get("dt"), after.get("dt"))
        and not lost.size
    ):
        pairs = ((old.settings(n).dt, new.settings(int(m)).dt) for n, m in enumerate(places))
        yield from itertools.islice((f"dt was {a} and is now {b}" for a, b in pairs if a != b), 1)
    if (gone := np.setdiff1d(old.seeds, new.seeds)).size:
        yield f"seeds no longer include {gone[0]}"
    elif new.adaptive and new.first_seeds < old.first_seeds:
        yield f"seeds fell from {old.first_seeds} to {new.first_seeds}"
    elif not np.isin(old.seeds[: old.field_seeds], new.seeds[: new.field_seeds]).all():
        yield "seeds that keep fields are no longer the first; list the new seeds last"
    if (new.first.tcp_precision or 0) > (old.first.tcp_precision or 1):
        yield f"tcp_precision was {old.first.tcp_precision} and is now {new.first.tcp_precision}"


def conflicts(old: Job, new: Job) -> list[str]:
    """Each difference other than more seeds, more points, more experiments or a new title."""
    successors = {experiment.name: experiment for experiment in new.experiments}
    found = []
    for experiment in old.experiments:
        if experiment.name not in successors:
            found.append(f"the experiment {experiment.name} is gone")
        else:
            prefix = f"in {experiment.name}, " if len(old.experiments) > 1 else ""
            found += [
                prefix + each for each in _differences(experiment, successors[experiment.name])
            ]
    return found
