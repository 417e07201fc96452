"""Expressions against Python's own parser and arithmetic."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.twin import value_of
from viro_hpc import InputError
from viro_hpc.model.algebra import derivative
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.parser import parse
from viro_hpc.model.printing import text_of
from viro_hpc.model.ranges import range_of

FORMS = ["{} + {}", "{} - {}", "{} * {}", "{} / (1 + abs({}))", "({})", "-{}", "({})^2", "abs({})"]
FORMS += ["(2 + abs({})) ** -min({}, 3)", "max({}, {})", "exp(-abs({}))", "log(1 + abs({}))"]
FORMS += ["sqrt(1 + abs({}))"]
TEXTS = st.recursive(
    st.sampled_from(["a", "b", "2", "0.37", "1e-1"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
    max_leaves=12,
)
POINTS = st.fixed_dictionaries({"a": st.floats(0.1, 3), "b": st.floats(-3, -0.1)})


@given(TEXTS, POINTS)
def test_a_value_is_pythons_also_after_printing(text, point):
    expected = pytest.approx(value_of(text, point), rel=1e-11, abs=1e-12)
    assert evaluate(parse(text), point) == expected
    assert evaluate(parse(text_of(parse(text))), point) == expected


@given(TEXTS, POINTS)
def test_a_derivative_is_the_slope(text, point):
    at = [value_of(text, point | {"a": point["a"] + h}) for h in (-1e-6, 0, 1e-6)]
    left, right = np.diff(at) / 1e-6
    assume(abs(left - right) < 1e-3)  # not at a kink
    slope = evaluate(derivative(parse(text), "a"), point)
    assert slope == pytest.approx((left + right) / 2, rel=1e-4, abs=1e-4)


@given(TEXTS, POINTS)
def test_a_range_holds_every_value(text, point):
    low, high = range_of(parse(text), {"a": (0.1, 3), "b": (-3, -0.1)})
    assert low - 1e-9 <= evaluate(parse(text), point) <= high + 1e-9


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2^2", -4), ("2^3^2", 512), ("2^-1", 0.5), ("8 / 4 / 2", 1), ("(1 < 2) + (2 <= 2)", 2)],
)
def test_precedence_is_that_of_mathematics(text, value):
    assert evaluate(parse(text), {}) == pytest.approx(value, rel=1e-14)


@given(st.floats(1e-300, 1e300), st.floats(-700, 700))
def test_logarithms_and_exponentials_are_good_to_rounding(positive, power):
    assert evaluate(parse("log(a)"), {"a": positive}) == pytest.approx(math.log(positive), 1e-15)
    assert evaluate(parse("exp(a)"), {"a": power}) == pytest.approx(math.exp(power), 1e-15)


@given(st.text(max_size=30) | st.text("ab01.e+-*/^(),<>= ", max_size=14))
def test_any_text_is_parsed_or_refused(text):
    try:
        tree = parse(text)
    except InputError as error:
        assert str(error)
    else:
        assert text_of(parse(text_of(tree)))
