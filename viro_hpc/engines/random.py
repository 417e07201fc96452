"""The generator and samplers. Their streams are part of the result format: do not change them.

The generator is Doty-Humphrey's SFC64, exponentials come from Marsaglia and Tsang's ziggurat, and
large binomials from Hoermann's transformed rejection (BTRS).
"""

import math

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.elementary import exp, log, log1p
from viro_hpc.engines.jit import called, inlined

Generator = NDArray[np.uint64]


def seeded(seed: int) -> Generator:
    """A generator's state. SplitMix64 spreads the seed, so that near seeds are unrelated."""
    words = []
    for index in range(1, 4):
        word = (seed + index * 0x9E3779B97F4A7C15) % 2**64
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
        words.append(word ^ word >> 31)
    return np.array([*words, 1], np.uint64)


@inlined
def next_word(state: Generator) -> np.uint64:
    """64 random bits."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    word = a + b + counter
    state[0] = b ^ (b >> np.uint64(11))
    state[1] = c + (c << np.uint64(3))
    state[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    state[3] = counter + np.uint64(1)
    return word


@inlined
def _fraction(word: np.uint64) -> float:
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@inlined
def uniform(state: Generator) -> float:
    """Uniform on [0, 1)."""
    return _fraction(next_word(state))


_TAIL = 7.69711747013105  # where 256 layers of equal area close exactly


def _ziggurat() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    area = (_TAIL + 1) * exp(-_TAIL)
    edges = [_TAIL + 1, _TAIL]
    while len(edges) < 256:
        edges.append(-log(exp(-edges[-1]) + area / edges[-1]))
    edges.append(0.0)
    return np.array(edges), np.array([exp(-edge) for edge in edges])


_EDGES, _HEIGHTS = _ziggurat()


@inlined
def _layer_and_point(state: Generator) -> tuple[int, float]:
    word = next_word(state)
    layer = np.int64(word & np.uint64(255))
    return int(layer), _fraction(word) * _EDGES[layer]


@called
def _exponential_at_edge(state: Generator, layer: int, x: float) -> float:
    while x >= _EDGES[layer + 1]:
        if layer == 0:
            return _TAIL - log(1.0 - uniform(state))
        if _HEIGHTS[layer] + uniform(state) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < exp(-x):
            break
        layer, x = _layer_and_point(state)
    return x


@inlined
def exponential(state: Generator) -> float:
    """Exponential with mean 1."""
    layer, x = _layer_and_point(state)
    return x if x < _EDGES[layer + 1] else _exponential_at_edge(state, layer, x)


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
    if n == 0 or rare <= 0.0:
        count = 0
    elif n * rare < 10.0:
        count = _binomial_by_search(state, n, rare)
    else:
        count = _binomial_by_rejection(state, n, rare)
    return count if p <= 0.5 else n - count
