"""Crowded sites one at a time: the draws of format 1, whose bits the paper's model keeps.

A generator of their own serves the binomials, the large ones by Hoermann's BTRS.
"""

import math

import numpy as np

from viro_hpc.engines.abm.lattice import CERTAIN, Crowds
from viro_hpc.engines.elementary import exp, log, log1p
from viro_hpc.engines.jit import called, inlined, widen
from viro_hpc.engines.lanes import WIDTH
from viro_hpc.engines.random import SPARE, STIRLING, Generator

_STIRLING = np.array(STIRLING)


@inlined
def uniform(state: Generator) -> float:
    """One number, uniform on [0, 1)."""
    a, b, c, counter = state[SPARE], state[SPARE + 1], state[SPARE + 2], state[SPARE + 3]
    word = a + b + counter
    state[SPARE], state[SPARE + 1] = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
    state[SPARE + 2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    state[SPARE + 3] = counter + np.uint64(1)
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@inlined
def _binomial_by_search(state: Generator, n: int, p: float) -> int:
    none, odds = exp(n * log1p(-p)), p / (1.0 - p)
    while True:  # rounding can leave a sliver of the unit interval beyond the last outcome
        left, mass, k = uniform(state), none, 0
        while left >= mass and mass > 0.0:
            left -= mass
            mass *= odds * (n - k) / (k + 1)
            k += 1
        if mass > 0.0:
            return k


@inlined
def _stirling_error(k: float) -> float:
    """log k! less Stirling's formula for it."""
    if k < _STIRLING.size:
        return _STIRLING[int(k)]
    inverse = 1.0 / (k + 1.0)
    square = inverse * inverse
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) * inverse


@called
def _log_mass_ratio(n: float, p: float, k: float, mode: float) -> float:
    """log(P(k) / P(mode)), arranged so that no large terms cancel."""
    gap = k - mode
    ratio = (n - mode + 0.5) * log1p(gap / (n - k + 1.0)) - (mode + 0.5) * log1p(gap / (mode + 1.0))
    ratio += gap * log(p * (n - k + 1.0) / ((1.0 - p) * (k + 1.0)))
    ratio += _stirling_error(mode) + _stirling_error(n - mode)
    return ratio - _stirling_error(k) - _stirling_error(n - k)


@inlined
def _binomial_by_rejection(state: Generator, n: int, p: float) -> int:
    spread = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(state) - 0.5, 1.0 - uniform(state)
        margin = 0.5 - abs(u)
        k = np.floor((2.0 * a / margin + b) * u + n * p + 0.5)
        if not 0 <= k <= n:
            continue
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return int(k)
        height = v * (2.83 + 5.1 / b) * spread / (a / (margin * margin) + b)
        if log(height) <= _log_mass_ratio(float(n), p, k, np.floor((n + 1) * p)):
            return int(k)


@called
def binomial(state: Generator, n: int, p: float) -> int:
    """Successes in n trials, at a cost that does not grow with n."""
    rare = min(p, 1.0 - p)
    if n == 0 or not rare > 0.0:  # NaN too, which the caller reports
        count = 0
    elif n * rare < 10.0:
        count = _binomial_by_search(state, n, rare)
    else:
        count = _binomial_by_rejection(state, n, rare)
    return count if p <= 0.5 else n - count


@inlined
def _share_out(
    state: Generator, crowds: Crowds, slot: int, kind: int, count: int
) -> tuple[int, bool]:
    """One kind's multinomial draw at one site, as a chain of binomials."""
    batch, place, end = slot // WIDTH, slot % WIDTH, crowds.starts[kind + 1]
    acting, too_likely = crowds.cells[batch, kind, place], False
    for action in range(crowds.starts[kind], end):
        if acting == 0:
            break
        rest = 0.0
        for later in range(action, end):
            rest += crowds.chances[batch, later, place]
        if action == crowds.starts[kind]:
            acting, too_likely = binomial(state, acting, rest), rest > CERTAIN
        taken = binomial(state, acting, crowds.chances[batch, action, place] / rest)
        if taken:
            crowds.events[count, 0], crowds.events[count, 1] = crowds.sites[slot], action
            crowds.events[count, 2] = taken
            acting, count = acting - taken, count + 1
    return count, too_likely


@called
def draw_crowds(state: Generator, crowds: Crowds, batches: int) -> tuple[int, bool]:
    """Gives the number of events, and whether some cell's chances pass 1."""
    count, faulty = widen(0), False
    for slot in range(batches * WIDTH):
        for kind in range(crowds.starts.size - 1 if crowds.sites[slot] >= 0 else 0):
            count, too_likely = _share_out(state, crowds, slot, kind, count)
            faulty |= too_likely
    return count, faulty
