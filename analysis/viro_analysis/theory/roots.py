"""The search for every equilibrium whose densities are not negative.

A face is a set of densities that can be present while the others stay 0. On each, Newton's method
runs from many starts on log(gain / loss) against the logarithms of the densities. That is nearly
linear for mass action, and cannot slide to a smaller face.
"""

from typing import Any, NamedTuple

import numpy as np

from viro_analysis.theory.equations import Array, Cases, Equations, some

Face = tuple[int, ...]

_STARTS, _MOST_FACES, _TURNS = 16, 256, 60
_NUDGE, _LONGEST_STEP, _FARTHEST = 1e-7, 4.0, 90.0


class Root(NamedTuple):
    face: Face
    state: Array


def _starts(cases: Cases, size: int) -> Array:
    """Logarithms by density, start and case, from a millionth of K to ten times it."""
    shares = np.random.default_rng(0).permuted(np.tile(np.arange(_STARTS), (size, 1)), axis=1)
    return np.log(cases["K"]) + 2.3 - 16 * (shares[..., None] / (_STARTS - 1)) ** 2


def _on(face: Face, logs: Array, size: int) -> Array:
    state = np.zeros((size, *logs.shape[1:]))
    state[list(face)] = np.exp(logs)
    return state


def faces(equations: Equations, cases: Cases) -> list[Face]:
    size = len(equations.names)
    starts = _starts(cases, size)

    def closed(face: Face) -> Face:
        change = equations.change(cases, _on(face, starts[list(face)], size))
        grown = tuple(sorted({*face, *np.flatnonzero((change != 0).all(axis=(1, 2))).tolist()}))
        return face if grown == face else closed(grown)

    found = [closed(())]
    for face in found:
        larger = (closed(tuple(sorted({*face, more}))) for more in range(size) if more not in face)
        found += [each for each in dict.fromkeys(larger) if each not in found]
        if len(found) > _MOST_FACES:
            raise ValueError(
                f"this model's densities can persist in over {_MOST_FACES} combinations, "
                "which is too many to search for equilibria."
            )
    return sorted(found, key=len)


def settle(equations: Equations, cases: Cases, face: Face, logs: Array) -> tuple[Array, Any]:
    """The state that each start leads to, or NaN, and whether it lies apart from others."""
    size, count = len(equations.names), logs.shape[1]
    found, alone = np.full((size, count), np.nan), np.ones(count, bool)
    nudges = _NUDGE * np.eye(len(face), len(face) + 1, 1)[..., None]
    live = np.arange(count)
    for _ in range(_TURNS if face else 0):
        around = _on(face, logs[:, None] + nudges, size)
        gains, losses = equations.gains_and_losses(some(cases, live), around, face)
        with np.errstate(all="ignore"):
            balance = np.where(gains == losses, 0.0, np.log(gains / losses))
        fit = np.isfinite(balance).all(axis=(0, 1)) & (abs(logs).max(axis=0) < _FARTHEST)
        live, logs, balance = live[fit], logs[:, fit], balance[..., fit]
        slopes = np.moveaxis(balance[:, 1:] - balance[:, :1], -1, 0) / _NUDGE
        ridge = 1e-12 * np.eye(len(face))  # only so that a singular matrix raises no error
        step = np.linalg.solve(slopes + ridge, balance[:, 0].T[..., None])[..., 0].T
        length, rests = abs(step).max(axis=0), abs(balance[:, 0]).max(axis=0) < 1e-13
        logs = logs - step * np.where(rests, 0, _LONGEST_STEP / np.maximum(length, _LONGEST_STEP))
        found[:, live[rests]] = _on(face, logs[:, rests], size)
        alone[live[rests]] = np.linalg.svd(slopes[rests], compute_uv=False)[:, -1] > 1e-8
        live, logs = live[~rests], logs[:, ~rests]
        if not live.size:
            break
    found = found if face else np.zeros_like(found)
    absent = [row for row in range(size) if row not in face]
    found[:, equations.change(cases, np.nan_to_num(found))[absent].any(axis=0)] = np.nan
    return found, alone


def all_roots(equations: Equations, cases: Cases) -> tuple[list[list[Root]], bool]:
    """Those of each case that lie apart from others, and whether some do not."""
    count, size = cases["K"].size, len(equations.names)
    roots: list[list[Root]] = [[] for _ in range(count)]
    repeated, loose = some(cases, np.tile(np.arange(count), _STARTS)), False
    for face in faces(equations, cases):
        starts = _starts(cases, size)[list(face)].reshape(len(face), _STARTS * count)
        found, alone = settle(equations, repeated, face, starts)
        loose |= bool((~alone & np.isfinite(found[0])).any())
        left = np.where(alone, found, np.nan).reshape(size, _STARTS, count)
        while (held := np.isfinite(left[0])).any():
            first = np.take_along_axis(left, held.argmax(axis=0)[None, None], 1)
            for case in np.flatnonzero(held.any(axis=0)):
                roots[case].append(Root(face, first[:, 0, case]))
            left[:, (abs(left - first) <= 1e-4 * first).all(axis=0)] = np.nan
    return roots, loose
