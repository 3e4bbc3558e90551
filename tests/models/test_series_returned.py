"""Function models that return series."""

import numpy as np
import pandas as pd
import pytest
from helpers import index
from pytest import approx
from scipy.integrate import solve_ivp

import omnisa

T = np.array([0.5, 2.0, 4.0])
BOX = {"a": [0, 1], "b": [0, 1]}


@pytest.mark.parametrize(
    ("function", "first", "second"),
    [
        (lambda a, b: {"prey": a * T, "hunter": b * T}, "prey@2", "hunter@3"),
        (lambda a, b: {"t": T, "prey": a * T, "last": b}, "prey@2", "last"),
        (lambda a, b: pd.DataFrame({"time": T, "x": a * T, "z": b * T}), "x@0.5", "z@4"),
        (lambda a, b: (T, np.c_[a * T, b * T]), "y1@0.5", "y2@4"),
        (lambda a, b: (T, np.array([a * T, b * T])), "y1@0.5", "y2@4"),
        (lambda a, b: (list(T), {"x": a * T, "z": b * T}), "x@0.5", "z@4"),
        (lambda a, b: np.c_[a * T, b * T], "y1@1", "y2@3"),
        (lambda a, b: solve_ivp(lambda t, y: [a, b], (0, 4), [0, 0], t_eval=T), "y1@2", "y2@4"),
    ],
)
def test_series_get_indices_over_time(function, first, second):
    given = omnisa.Model(function=function, parameters=BOX)
    result = omnisa.run({"model": given}, samples=16, jobs=1)
    assert (index(result, "ST", first)["b"], index(result, "ST", second)["a"]) == approx((0, 0))
    assert "over time: The lead goes to a" in repr(result)


def test_a_vectorised_function_and_a_choice_among_its_series():
    def both(a, b):
        return {"t": T, "x": a[:, None] * T, "z": b[:, None] * T}

    given = omnisa.Model(function=both, parameters=BOX, vectorised=True)
    table = omnisa.evaluate(given, {"a": [1, 2, 3]}, ["x"])
    assert table[["x@0.5", "x@2", "x@4"]].to_numpy() == approx(np.outer([1, 2, 3], T))
    assert "z@2" not in table


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b: (T * (1 + a), a * T), "other times in other runs"),
        (lambda a, b: {"t": T, "x": [a, b]}, "3 times, and 2 values of 'x'"),
        (lambda a, b: {"x": np.ones(2 + int(4 * a))}, "one series of the same length"),
    ],
)
def test_series_that_do_not_line_up_are_refused(function, message):
    with pytest.raises(omnisa.InputError, match=message):
        omnisa.run({"model": omnisa.Model(function=function, parameters=BOX)}, samples=16, jobs=1)


def test_printing_a_result_never_gives_a_blank_answer():
    result = omnisa.run({"model": lambda a, b: 3.0, "parameters": BOX}, samples=16, jobs=1)
    assert "y is constant at 3" in repr(result)
