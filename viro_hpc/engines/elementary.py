"""The logarithm and exponential of one number, as the original draws of crowded sites use them.

They run both in kernels and in plain Python, and are good to a few units in the last place.
"""

import math

from numba.extending import register_jitable

from viro_hpc.model.arithmetic import LN2_HIGH, LN2_LOW, log_ratio

register_jitable(error_model="numpy", forceinline=True)(log_ratio)


@register_jitable(error_model="numpy")
def log(x: float) -> float:
    """Natural logarithm of a positive number."""
    fraction, exponent = math.frexp(x)
    if fraction < 0.7071067811865476:
        fraction, exponent = 2.0 * fraction, exponent - 1
    small = log_ratio((fraction - 1.0) / (fraction + 1.0)) + exponent * LN2_LOW
    return exponent * LN2_HIGH + small


@register_jitable(error_model="numpy")
def log1p(x: float) -> float:
    """log(1 + x), accurate for small x."""
    return log_ratio(x / (2.0 + x)) if abs(x) < 0.25 else log(1.0 + x)


@register_jitable(error_model="numpy")
def exp(x: float) -> float:
    """e to the power of x, for |x| < 700."""
    twos = math.floor(x * 1.4426950408889634 + 0.5)
    rest, series = (x - twos * LN2_HIGH) - twos * LN2_LOW, 1.0
    for term in range(14, 0, -1):
        series = 1.0 + series * rest * (1.0 / term)
    return math.ldexp(series, twos)
