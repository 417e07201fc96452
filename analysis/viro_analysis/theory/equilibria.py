"""The equilibria of a well-mixed model, sorted into named branches, and their stability."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from viro_analysis.theory.equations import (
    Array,
    Cases,
    Equations,
    Settings,
    equations_of,
    some,
    unit_in,
)
from viro_analysis.theory.roots import Root, all_roots
from viro_hpc.model.expressions import POSITION, total_of

KINDS = ("empty", "infection-free", "coexistence")


class Branches(NamedTuple):
    """Arrays are by density or eigenvalue, then by case and branch. NaN for an absent branch."""

    names: list[str]
    states: Array
    eigenvalues: NDArray[np.complex128]
    notes: list[str]

    @property
    def stable(self) -> NDArray[np.bool_]:
        return self.eigenvalues.real.max(axis=0) < 0


def eigenvalues_at(equations: Equations, cases: Cases, states: Array) -> NDArray[np.complex128]:
    matrices = equations.jacobian(cases, states)
    known = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(states).all(axis=0)
    found = np.full(states.shape, np.nan, complex)
    found[:, known] = np.linalg.eigvals(matrices[known]).T
    return found


def _kind(equations: Equations, root: Root) -> str:
    present = {equations.names[row] for row in root.face}
    kinds = {cell.kind for cell in equations.system.cells if cell.name in present}
    return KINDS[2 if "infected" in kinds else "uninfected" in kinds]


def _gap(old: Root, new: Root) -> float:
    present = list(old.face)
    return float(abs(np.log(old.state[present] / new.state[present])).sum())


def _continued(before: dict[str, Root], roots: list[Root]) -> dict[str, int]:
    """Which root each branch goes on to. The nearest pairs on a face are joined first."""
    gaps = [
        (_gap(old, new), name, place)
        for name, old in before.items()
        for place, new in enumerate(roots)
        if old.face == new.face
    ]
    joined: dict[str, int] = {}
    for _, name, place in sorted(gaps):
        if name not in joined and place not in joined.values():
            joined[name] = place
    return joined


def _named(equations: Equations, roots: list[list[Root]]) -> list[dict[str, Root]]:
    """A name is left free for a case between two branches that share it."""
    named: list[dict[str, Root]] = [{}]
    for found in roots:
        found = sorted(found, key=lambda root: (len(root.face), -root.state[0]))
        joined = _continued(named[-1], found)
        for place, root in enumerate(found):
            kind = _kind(equations, root)
            names = [kind, *(f"{kind} {n + 2}" for n in range(len(found) + len(named[-1])))]
            if place not in joined.values():
                joined[next(n for n in names if n not in joined and n not in named[-1])] = place
        named.append({name: found[place] for name, place in joined.items()})
    return named[1:]


def _notes(equations: Equations, loose: bool) -> list[str]:
    system, notes = equations.system, []
    if system.names & {*POSITION, *map(total_of, system.densities)}:
        notes.append("the well-mixed model is one site of unit size at r = 0")
    if equations.unsettled:
        notes.append(f"nothing depends on {' or '.join(equations.unsettled)}, which is left out")
    if loose:
        notes.append("states of rest that form a line are left out")
    return notes


def branches_of(equations: Equations, cases: Cases) -> Branches:
    """The cases should follow each other closely."""
    if not equations.names:
        raise ValueError("nothing in this model depends on a density, so it has no equilibria.")
    roots, loose = all_roots(equations, cases)
    named = _named(equations, roots)
    names = list(dict.fromkeys([*KINDS, *sorted(name for each in named for name in each)]))
    states = np.full((len(equations.names), len(named), len(names)), np.nan)
    for case, found in enumerate(named):
        for name, root in found.items():
            states[:, case, names.index(name)] = root.state
    each = some(cases, np.repeat(np.arange(len(named)), len(names)))
    eigenvalues = eigenvalues_at(equations, each, states.reshape(len(states), -1))
    return Branches(names, states, eigenvalues.reshape(states.shape), _notes(equations, loose))


def equilibria(settings: Settings) -> xr.Dataset:
    """Each density, and `stable`, on each `branch`: empty, infection-free and coexistence.

    A branch that does not exist is NaN. Further ones of a kind are numbered from 2.
    """
    equations = equations_of(settings)
    found = branches_of(equations, cases := equations.cases(settings))
    data: dict[str, Any] = {
        name: ("branch", values, unit_in(settings, name))
        for name, values in equations.densities(cases, found.states[:, 0]).items()
    }
    data["stable"] = "branch", found.stable[0]
    return xr.Dataset(data, {"branch": found.names}, {"notes": "; ".join(found.notes)})
