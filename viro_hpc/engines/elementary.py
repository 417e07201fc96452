"""Logarithm and exponential from the four basic operations, which round alike on every CPU.

They run both in kernels and in plain Python, and are good to a few units in the last place.
"""

import math

from numba.extending import register_jitable

_LN2_HIGH = 0.6931471803691238  # its last 21 bits are zero, so whole multiples are exact
_LN2_LOW = 1.9082149292705877e-10


@register_jitable(error_model="numpy")
def _log_ratio(z: float) -> float:
    """log((1 + z) / (1 - z)) for |z| < 0.18."""
    square, series = z * z, 0.0
    for term in range(10, 0, -1):
        series = (series + 1.0 / (2 * term + 1)) * square
    return 2.0 * (z + z * series)


@register_jitable(error_model="numpy")
def log(x: float) -> float:
    """Natural logarithm of a positive number."""
    fraction, exponent = math.frexp(x)
    if fraction < 0.7071067811865476:
        fraction, exponent = 2.0 * fraction, exponent - 1
    small = _log_ratio((fraction - 1.0) / (fraction + 1.0)) + exponent * _LN2_LOW
    return exponent * _LN2_HIGH + small


@register_jitable(error_model="numpy")
def log1p(x: float) -> float:
    """log(1 + x), accurate for small x."""
    return _log_ratio(x / (2.0 + x)) if abs(x) < 0.25 else log(1.0 + x)


@register_jitable(error_model="numpy")
def exp(x: float) -> float:
    """e to the power of x, for |x| < 700."""
    twos = math.floor(x * 1.4426950408889634 + 0.5)
    rest, series = (x - twos * _LN2_HIGH) - twos * _LN2_LOW, 1.0
    for term in range(14, 0, -1):
        series = 1.0 + series * rest * (1.0 / term)
    return math.ldexp(series, twos)
