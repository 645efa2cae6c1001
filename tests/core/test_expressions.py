import math

import numpy as np
import pytest

from scanrig.core.expressions import MAX_DEPTH, Expression, Symbol, condition
from scanrig.core.values import GOOD, bad, uncertain

SYMBOLS = {
    "x": Symbol(0),
    "on": Symbol(1),
    "v": Symbol(2, 3),
    "w": Symbol(3, 2),
    "plant.temp": Symbol(4),
}
VALUES = [4.0, True, np.array([1.0, -2.0, 2.0]), np.zeros(2), 37.0]
ALL_GOOD = [GOOD] * 5


@pytest.mark.parametrize(
    ("text", "result"),
    [
        ("1 + 2 * x ** 2 / 8 - -1", 6),
        ("7 // 2 + 7 % 4", 6),
        ("3 < x <= 4 and not false", True),
        ("x != 4 or x == 5", False),
        ("10 if on else 20", 10),
        ("clamp(x, 0, 3) + min(x, 2, 1) + max(x, 9) + abs(-1)", 14),
        ("sqrt(x) + exp(0) + log10(100) + floor(1.5) + ceil(1.5)", 8),
        ("cos(pi)", -1),
        ("bit(x, 2) and not bit(x, 0) and not bit(x, 3) and bit(x + 1, 0)", True),
        ("bit(-32768, 15) and not bit(-32768, 14) and bit(-1, 0)", True),
        ("v[0] + v[-1] + sum(v) + norm(v) + max(abs(v)) + mean(v * 3)", 10),
        ("plant.temp - 30", 7),
        ("x > 5\n  or on", True),
        ("x > 5  # too high\n  or on  # or running", True),
    ],
)
def test_an_expression_means_what_it_does_in_python(text, result):
    assert Expression(text, SYMBOLS).evaluate(VALUES) == pytest.approx(result)


def test_vectors_combine_element_by_element():
    expression = Expression("clamp(2 * v, 0, 3)", SYMBOLS)
    assert expression.length == 3
    assert expression.evaluate(VALUES).tolist() == [2, 0, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("plant.tmp > 1", 'did you mean "plant.temp"'),
        ("sqr(x) > 1", 'did you mean "sqrt"'),
        ("x = 4", 'compare with "=="'),
        ("x > 1 && on", 'write "and"'),
        ("x ^ 2", 'write "**"'),
        ("x > 1,5", "decimals with a point"),
        ("clamp(x, 1)", "write clamp(x, low, high)"),
        ("v > 1", "reduce it"),
        ("v", "reduce it"),
        ("sum(v + w)", "do not combine"),
        ("v[3]", "from 0 to 2"),
        ("x[0]", "only a vector"),
        ("", "cannot read"),
        ("x.real", "no tag"),
        ("open(x)", "no function"),
        ("x == 'on'", "names a state"),
        ("[x for x in v]", "not part of"),
        ("(x := 1)", "not part of"),
        ("lambda: 1", "not part of"),
        ("1e999 > x", "not part of"),
        ("x + " * 1000 + "1", "longer than the limit"),
        ("-" * 1900 + "x", "nested deeper"),
        ("0<(" * 50 + "x" + ")<1" * 50, "too involved"),
        ("clamp(" * (MAX_DEPTH - 2) + "x" + ",0,1)" * (MAX_DEPTH - 2), "too involved"),
    ],
    ids=lambda text: text[:24],
)
def test_a_wrong_condition_is_refused_with_the_reason(text, message):
    with pytest.raises(ValueError) as refusal:
        condition(text, SYMBOLS)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    "text",
    [
        "1 / (x - 4) > 1",
        "sqrt(-x) > 1",
        "9 ** 9 ** 9 > x",
        "x * 1e307 * 100 - x * 1e307 * 100 > 1",
        "max(1, x * 1e307 * 100 * 0) > 5",
        "max(log(v)) > 100",
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_condition_that_cannot_be_computed_is_neither_true_nor_false(text):
    assert condition(text, SYMBOLS).test(VALUES, ALL_GOOD) is None


def test_a_bad_tag_leaves_a_condition_undecided_but_an_uncertain_one_counts():
    either = condition("on or x > 1", SYMBOLS)
    assert either.test(VALUES, [bad("lost"), *ALL_GOOD[1:]]) is None
    assert either.test(VALUES, [uncertain("old"), *ALL_GOOD[1:]]) is True


@pytest.mark.parametrize("text", ["x > 4.5", "x < 3.5", "not x < 4.5", "abs(x - 4) >= 0.5"])
def test_slack_moves_every_comparison_towards_true(text):
    assert condition(text, SYMBOLS).test(VALUES, ALL_GOOD, 0.4) is False
    assert condition(text, SYMBOLS).test(VALUES, ALL_GOOD, 0.6) is True


def test_a_tag_hides_a_constant_of_the_same_name():
    assert Expression("pi", {"pi": Symbol(0)}).evaluate([1.0]) == 1.0
    assert Expression("pi", {}).evaluate([]) == math.pi
