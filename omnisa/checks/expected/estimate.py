"""A value with the error that is allowed in it, and how errors pass through a function."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from omnisa.util.arrays import Floats

ROUNDOFF = 1e-12  # of a value: what another order of the same operations may change


class Expected(NamedTuple):
    """An expected value and its allowed error, as numbers or arrays.

    A value of NaN says that there is none. An infinite error says that nothing is known.
    """

    value: Floats
    error: Floats

    def at(self, place: Any) -> "Expected":
        return Expected(self.value[place], self.error[place])


def expected(value: Floats | float, error: Floats | float) -> Expected:
    return Expected(np.asarray(value, float), np.asarray(error, float))


NO_VALUE = expected(np.nan, 0.0)
UNKNOWN = expected(np.nan, np.inf)
Columns = dict[str, Expected]  # an output's values by their columns' suffixes; "" for the only one


def distance(a: Floats, b: Floats) -> Floats:
    """How far apart two values are: 0 if neither is finite, and infinite if only one is."""
    has_a, has_b = np.isfinite(a), np.isfinite(b)
    return np.where(has_a & has_b, np.abs(a - b), np.where(has_a ^ has_b, np.inf, 0))


def between(least: Floats | float, most: Floats | float) -> Expected:
    """The estimate of a value that lies between these bounds."""
    middle = np.add(least, most) / 2
    return expected(middle, distance(np.asarray(least), np.asarray(most)) / 2)


def propagated(
    function: Callable[[Floats], Floats], sizes: Expected, states: Iterable[int]
) -> Expected:
    """A function of the sizes, which are along the last axis and of which it reads these states.

    Its error is the sum of its changes, as each size in turn moves by its own error either way.
    """
    value = np.asarray(function(sizes.value), float)
    error = ROUNDOFF * np.abs(np.nan_to_num(value, posinf=0, neginf=0))
    for i in states:
        shift = np.zeros(sizes.value.shape)
        shift[..., i] = sizes.error[..., i]
        changes = (distance(function(sizes.value + sign * shift), value) for sign in (1, -1))
        error = error + np.maximum(*changes)
    return expected(value, error)
