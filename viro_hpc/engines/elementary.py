"""Logarithm and exponential from the four basic operations, which round alike on every CPU.

They run both in kernels and in plain Python, and are good to a few units in the last place.
"""

import math

from numba.extending import register_jitable

_LN2_HIGH = 0.6931471803691238  # its last 21 bits are zero, so whole multiples are exact
_LN2_LOW = 1.9082149292705877e-10


@register_jitable(error_model="numpy", forceinline=True)
def log_ratio(z: float) -> float:
    """log((1 + z) / (1 - z)) for |z| < 0.18. It also takes lanes."""
    square = z * z
    fourth = square * square
    low = (1 / 3 + square * (1 / 5)) + fourth * (1 / 7 + square * (1 / 9))
    high = (1 / 11 + square * (1 / 13)) + fourth * (
        (1 / 15 + square * (1 / 17)) + fourth * (1 / 19)
    )
    return (z + z * square * (low + fourth * fourth * high)) * 2.0


@register_jitable(error_model="numpy")
def log(x: float) -> float:
    """Natural logarithm of a positive number."""
    fraction, exponent = math.frexp(x)
    if fraction < 0.7071067811865476:
        fraction, exponent = 2.0 * fraction, exponent - 1
    small = log_ratio((fraction - 1.0) / (fraction + 1.0)) + exponent * _LN2_LOW
    return exponent * _LN2_HIGH + small


@register_jitable(error_model="numpy")
def log1p(x: float) -> float:
    """log(1 + x), accurate for small x."""
    return log_ratio(x / (2.0 + x)) if abs(x) < 0.25 else log(1.0 + x)


@register_jitable(error_model="numpy")
def exp(x: float) -> float:
    """e to the power of x, for |x| < 700."""
    twos = math.floor(x * 1.4426950408889634 + 0.5)
    rest, series = (x - twos * _LN2_HIGH) - twos * _LN2_LOW, 1.0
    for term in range(14, 0, -1):
        series = 1.0 + series * rest * (1.0 / term)
    return math.ldexp(series, twos)
