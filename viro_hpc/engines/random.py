"""The generator and samplers. Their streams are part of the result format: do not change them.

The generator is Doty-Humphrey's SFC64. Sixteen of them run side by side for uniform and
exponential numbers, and a seventeenth serves binomials, the large ones by Hoermann's BTRS.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.elementary import exp, log, log1p, log_ratio
from viro_hpc.engines.jit import called, inlined
from viro_hpc.engines.lanes import WIDTH, Lanes, convert, load, reinterpret, store, where

# Four words for each of the sixteen, word by word, and then the four of the last.
Generator = NDArray[np.uint64]
_LAST = 4 * WIDTH
_ONE = 1023 << 52  # the bits of 1.0


def seeded(seed: int) -> Generator:
    """A generator's state. SplitMix64 spreads the seed, so that near seeds are unrelated."""

    def mixed(words: Any) -> Any:
        words = (words ^ words >> 30) * 0xBF58476D1CE4E5B9
        words = (words ^ words >> 27) * 0x94D049BB133111EB
        return words ^ words >> 31

    places = np.arange(1, _LAST + 5, dtype=np.uint64)
    return mixed(mixed(np.array([seed], np.uint64)) + places * 0x9E3779B97F4A7C15)


@inlined
def _turn(a: Any, b: Any, c: Any, counter: Any) -> Any:
    """64 random bits, and the next state."""
    word, rotated = a + b + counter, (c << np.uint64(24)) | (c >> np.uint64(40))
    state = (
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        rotated + word,
        counter + np.uint64(1),
    )
    return word, state


@inlined
def uniforms(state: Generator) -> Lanes:
    """Sixteen numbers, uniform on [0, 1)."""
    a, b = load(state, 0), load(state, WIDTH)
    word, after = _turn(a, b, load(state, 2 * WIDTH), load(state, 3 * WIDTH))
    for place in range(4):
        store(state, place * WIDTH, after[place])
    return reinterpret((word >> 12) | _ONE, np.float64) - 1.0


@inlined
def exponentials(state: Generator) -> Lanes:
    """Sixteen numbers, exponential with mean 1."""
    words = reinterpret(1.0 - uniforms(state), np.uint64)
    fraction = reinterpret((words & (2**52 - 1)) | _ONE, np.float64)
    halvings = convert(1023 - convert(words >> 52, np.int32), np.float64)
    large = fraction > math.sqrt(2)
    fraction, halvings = (
        where(large, fraction * 0.5, fraction),
        where(large, halvings - 1, halvings),
    )
    return halvings * 0.6931471805599453 - log_ratio((fraction - 1.0) / (fraction + 1.0))


@inlined
def uniform(state: Generator) -> float:
    """One number, uniform on [0, 1)."""
    word, after = _turn(state[_LAST], state[_LAST + 1], state[_LAST + 2], state[_LAST + 3])
    for place in range(4):
        state[_LAST + place] = after[place]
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


_STIRLING = np.array(
    [
        log(float(math.factorial(k))) - (k + 0.5) * log(k + 1.0) + k + 1 - 0.5 * log(2 * math.pi)
        for k in range(32)
    ]
)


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
