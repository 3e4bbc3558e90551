"""A value with the error that is allowed in it, and how errors pass through a function."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from omnisa.util.arrays import Floats

ROUNDING = 1e-12  # of a value: what another order of the same operations may change


class Estimate(NamedTuple):
    """Numbers or arrays. A value of NaN says that there is none; an infinite error says nothing."""

    value: Floats
    error: Floats

    def at(self, place: Any) -> "Estimate":
        return Estimate(self.value[place], self.error[place])


def estimate(value: Floats | float, error: Floats | float) -> Estimate:
    return Estimate(np.asarray(value, float), np.asarray(error, float))


NO_VALUE = estimate(np.nan, 0.0)
UNKNOWN = estimate(np.nan, np.inf)
Columns = dict[str, Estimate]
"""An output's estimates, each under the ending that its column's name has; "" for the only one."""


def distance(a: Floats, b: Floats) -> Floats:
    """How far apart two values are: 0 if neither is finite, and infinite if only one is."""
    finite = np.isfinite(a), np.isfinite(b)
    return np.where(
        finite[0] & finite[1], np.abs(a - b), np.where(finite[0] ^ finite[1], np.inf, 0)
    )


def between(least: Floats | float, most: Floats | float) -> Estimate:
    """The estimate of a value that lies between these bounds."""
    middle = np.add(least, most) / 2
    return estimate(middle, distance(np.asarray(least), np.asarray(most)) / 2)


def propagated(
    function: Callable[[Floats], Floats], sizes: Estimate, states: Iterable[int]
) -> Estimate:
    """A function of the sizes, which are along the last axis and of which it reads these states.

    Its error is the sum of its changes, as each size in turn moves by its own error either way.
    """
    value = np.asarray(function(sizes.value), float)
    error = ROUNDING * np.abs(np.nan_to_num(value, posinf=0, neginf=0))
    for i in states:
        shift = np.zeros(sizes.value.shape)
        shift[..., i] = sizes.error[..., i]
        changes = (distance(function(sizes.value + sign * shift), value) for sign in (1, -1))
        error = error + np.maximum(*changes)
    return estimate(value, error)
