import contextlib
import math

import numpy as np
import pytest
from helpers import model, one
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from omnisa import InputError
from omnisa.equations import algebra
from omnisa.models.formula import parse, vocabulary

VALUES = {"a": 0.7, "b": 2.5, "t": 3.0}
NAMES = vocabulary(["a", "b"], {})


def value(text):
    return float(algebra.evaluate(parse(text, NAMES), VALUES))


formulas = st.recursive(
    st.sampled_from(["a", "b", "t", "2", "0.5", "1e-1", "3."]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "{} + {}",
                "{} - {}",
                "{}*{}",
                "{}/{}",
                "-{}",
                "({})",
                "abs({})**0.5",
                "{}**2",
                "tanh({})",
                "min({}, {})",
                "max({}, {}, {})",
                "({} if {} < 0.77 else {})",
                "cos({})",
            ]
        ),
        inner,
        inner,
        inner,
    ),
    max_leaves=12,
)


@settings(max_examples=300)
@given(formulas)
def test_a_formula_means_what_it_means_in_python(text):
    try:
        expected = eval(text, {"tanh": math.tanh, "cos": math.cos} | VALUES)
    except (ZeroDivisionError, OverflowError):
        return
    if abs(expected) < 1e6:
        assert value(text) == approx(expected, rel=1e-6, abs=1e-6)


TOKENS = [
    *"ab()+-*/^,.<=0 9_'[:α\n",
    "**",
    "if",
    "else",
    "not",
    "exp",
    "log",
    "min",
    "sqrt",
    "1e308",
    "lambda",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(TOKENS), max_size=14).map("".join) | st.text(max_size=20))
def test_any_text_is_a_formula_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert algebra.names_in(parse(text, NAMES)) <= VALUES.keys()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -0.49),
        ("2^3^2", 512),
        ("b^-1", 0.4),
        ("1/2", 0.5),
        ("0 < a < b", 1),
        ("a > 1 or b != 2", 1),
        ("not a < b", 0),
        ("ln(exp(a))", 0.7),
        ("b − a", 1.8),
    ],
)
def test_syntax(text, expected):
    assert value(text) == approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "unknown function"),
        ("a.real", "expected an operator"),
        ("[a]", "expected a number"),
        ("2a", "operator such as"),
        ("a(1 - b)", r"write a\*"),
        ("exq(a)", "Did you mean 'exp'"),
        ("log(a, 2)", "one argument"),
        ("9**9**9**9", "too large"),
        ("a/0", "no value"),
        ("sqrt(-1)", "no value"),
        ("(" * 500 + "a" + ")" * 500, "nested"),
        ("-" * 5000 + "a", "nested"),
        ("(" * 9 + "a + a" + ")**64" * 9, "too large"),
        ("a+" * 30_000 + "a", "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, NAMES)


def test_definitions_that_loop_or_explode_are_refused():
    with pytest.raises(InputError, match="refer to each other"):
        vocabulary(["a"], {"u": "v + 1", "v": "a*u"})
    doubling = {f"d{k + 1}": f"sin(d{k})*cos(d{k})" for k in range(60)}
    with pytest.raises(InputError, match="too large"):
        vocabulary(["d0"], doubling)


def test_any_name_that_a_scientist_would_pick():
    names = ["lambda", "beta", "gamma", "S", "I", "E", "α", "pi", "max", "z0", "q0", "None"]
    given = model(
        {"N": f"N*({' + '.join(names)} - N)"}, **dict(zip(names, np.arange(12.0), strict=True))
    )
    assert one(given, ["size"])["size_N"] == approx(66)


def test_a_steep_sigmoid_keeps_its_value():
    assert value("1/(1 + exp(-500.0*(t - 3)))") == 0.5
