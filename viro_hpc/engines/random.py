"""The generator and its samplers, sixteen numbers at a time.

The generator is Doty-Humphrey's SFC64, one for each lane. Its streams are part of the result
format: do not change them.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.engines.elementary import log
from viro_hpc.engines.formulas import ARITHMETIC
from viro_hpc.engines.lanes import (
    BIT,
    F64,
    I32,
    I64,
    WIDTH,
    Array,
    Value,
    anywhere,
    constant,
    convert,
    floor,
    lanes,
    reinterpret,
    smaller,
    sqrt,
    where,
)
from viro_hpc.engines.staging import Variable, repeat, subroutine, when
from viro_hpc.model.arithmetic import log_ratio

# Four words for each of the sixteen, word by word, and then the four of a spare one.
Generator = NDArray[np.uint64]
SPARE = 4 * WIDTH
WORDS = SPARE + 4
_ONE = 1023 << 52  # the bits of 1.0
# A binomial with so many trials is a Poisson number, to far below rounding.
_ENDLESS = 2.0**120
_LONGEST_SEARCH = 100.0
_LEAST_FOR_REJECTION = 10.0

# log k! less Stirling's formula for it.
STIRLING = [
    log(float(math.factorial(k))) - (k + 0.5) * log(k + 1.0) + k + 1 - 0.5 * log(2 * math.pi)
    for k in range(32)
]


def seeded(seed: int, count: int = 1) -> Generator:
    """The states of some generators. SplitMix64 spreads the seed, so near seeds are unrelated."""

    def mixed(words: Any) -> Any:
        words = (words ^ words >> 30) * 0xBF58476D1CE4E5B9
        words = (words ^ words >> 27) * 0x94D049BB133111EB
        return words ^ words >> 31

    places = np.arange(1, count * WORDS + 1, dtype=np.uint64).reshape(count, WORDS)
    return mixed(mixed(np.array([seed], np.uint64)) + places * 0x9E3779B97F4A7C15)


def uniforms(state: Array) -> Value:
    """Sixteen numbers, uniform on [0, 1)."""
    a, b, c, counter = (state.load(place * WIDTH) for place in range(4))
    word = a + b + counter
    after = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1
    for place, words in enumerate(after):
        state.store(place * WIDTH, words)
    return reinterpret((word >> 12) | _ONE, F64) - 1.0


def exponentials(state: Array) -> Value:
    """Sixteen numbers, exponential with mean 1."""
    words = reinterpret(1.0 - uniforms(state), I64)
    fraction = reinterpret((words & (2**52 - 1)) | _ONE, F64)
    halvings = convert(1023 - convert(words >> 52, I32), F64)
    large = fraction > math.sqrt(2)
    fraction = where(large, fraction * 0.5, fraction)
    halvings = where(large, halvings - 1, halvings)
    return halvings * 0.6931471805599453 - log_ratio((fraction - 1.0) / (fraction + 1.0))


@subroutine
def _log(x: Value) -> Value:
    return ARITHMETIC.log(x)


def _log1p(x: Value) -> Value:
    result, large = Variable(log_ratio(x / (2.0 + x))), abs(x) > 0.25
    with when(anywhere(large), likely=False):
        result.value = where(large, _log(1.0 + x), result.value)
    return result.value


def _by_search(state: Array, n: Value, p: Value) -> Value:
    """Inversion. Rounding can leave a sliver past the last outcome, which is drawn again."""
    none, odds = ARITHMETIC.exp(n * _log1p(-p)), p / (1.0 - p)
    found, pending = Variable(lanes(0, F64)), Variable(lanes(1, BIT))
    for _ in repeat(lambda: anywhere(pending.value)):
        left, mass, k = (
            Variable(where(pending.value, uniforms(state), -1.0)),
            Variable(none),
            Variable(0.0),
        )
        found.value = where(pending.value, 0.0, found.value)
        for _ in repeat(lambda: anywhere((left.value >= mass.value) & (mass.value > 0.0))):  # noqa: B023
            found.value = where(left.value >= mass.value, k.value + 1.0, found.value)
            left.value -= mass.value
            mass.value *= (n - k.value) * (odds * (1.0 / (k.value + 1.0)))
            k.value += 1.0
        pending.value = left.value >= mass.value
    return found.value


@subroutine
def _stirling_error(k: Value) -> Value:
    inverse = 1.0 / (k + 1.0)
    square, small = inverse * inverse, (k >= 0.0) & (k < len(STIRLING))
    error = Variable(
        (1 / 12 - (1 / 360 - (1 / 1260 - square * (1 / 1680)) * square) * square) * inverse
    )
    with when(anywhere(small)):
        places = convert(where(small, k, 0.0), I32)
        known = constant("stirling", STIRLING, F64).gather([places[lane] for lane in range(WIDTH)])
        error.value = where(small, known, error.value)
    return error.value


def _log_mass_ratio(n: Value, p: Value, k: Value, mode: Value) -> Value:
    """log(P(k) / P(mode)) but for the mode's Stirling errors, with no large terms that cancel."""
    gap = k - mode
    ratio = (n - mode + 0.5) * _log1p(gap / (n - k + 1.0))
    ratio -= (mode + 0.5) * _log1p(gap / (mode + 1.0))
    ratio += gap * _log(p * (n - k + 1.0) / ((1.0 - p) * (k + 1.0)))
    return ratio - _stirling_error(k) - _stirling_error(n - k)


def _by_rejection(state: Array, n: Value, p: Value, wanted: Value) -> Value:
    """Hoermann's BTRS, in the wanted lanes."""
    spread, mode = sqrt(n * p * (1.0 - p)), floor((n + 1.0) * p)
    b = 1.15 + 2.53 * spread
    a, sure, peak = -0.0873 + 0.0248 * b + 0.01 * p, 0.92 - 4.2 / b, (2.83 + 5.1 / b) * spread
    at_mode = _stirling_error(mode) + _stirling_error(n - mode)
    found, pending = Variable(lanes(0, F64)), Variable(wanted)
    for _ in repeat(lambda: anywhere(pending.value)):
        u, v = uniforms(state) - 0.5, 1.0 - uniforms(state)
        margin = 0.5 - abs(u)
        k = floor((2.0 * a / margin + b) * u + n * p + 0.5)
        tried = pending.value & (k >= 0.0) & (k <= n)
        taken = Variable(tried & (margin >= 0.07) & (v <= sure))
        with when(anywhere(doubtful := tried & ~taken.value)):
            height = _log(v * peak / (a / (margin * margin) + b))
            mass = _log_mass_ratio(n, p, where(doubtful, k, mode), mode) + at_mode
            taken.value |= doubtful & (height <= mass)
        found.value = where(taken.value, k, found.value)
        pending.value &= ~taken.value
    return found.value


@subroutine
def binomials(state: Array, n: Value, p: Value) -> Value:
    """Successes in n trials, at a cost that does not grow with n. A p past 1 counts as 1."""
    rare = smaller(p, 1.0 - p)
    rare = where((rare > 0.0) & (n > 0.0), rare, 0.0)
    large = (n * rare >= _LEAST_FOR_REJECTION) & anywhere(n * rare > _LONGEST_SEARCH)
    count = Variable(_by_search(state, n, where(large, 0.0, rare)))
    with when(anywhere(large)):
        count.value += _by_rejection(state, where(large, n, 1e3), where(large, rare, 0.5), large)
    return where(p > 0.5, n - count.value, count.value)


def poissons(state: Array, mean: Value) -> Value:
    return binomials(state, lanes(_ENDLESS, F64), mean * (1 / _ENDLESS))
