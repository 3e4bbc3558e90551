"""One small model, as people write it in Python: two competitors and a predator, with seasons.

Each entry of `COMPILED` and `INTERPRETED` takes `(y, t, r, m)`, as for odeint. The tests hold each
to odeint's result, and `speed.py python` times them beside it.
"""

import functools
import math
import types
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pandas as pd
from numpy import exp, maximum, zeros
from scipy import interpolate, optimize, sparse, special

STATES = {"a": 0.5, "b": 0.3, "p": 0.2}
PARAMETERS = {"r": [0.8, 1.2], "m": [0.1, 0.2]}
END = 100.0
DAYS = np.arange(END + 1)
WARMTH = 1 + 0.3 * np.sin(DAYS / 5)
A = np.array([[-1, -0.4, -0.8], [-0.6, -1, -0.3], [0.4, 0.1, -0.05]])

Rhs = Callable[..., Any]
COMPILED: dict[str, Rhs] = {}
INTERPRETED: dict[str, Rhs] = {}


def compiled(rhs: Rhs) -> Rhs:
    COMPILED[rhs.__name__] = rhs
    return rhs


def interpreted(rhs: Rhs) -> Rhs:
    INTERPRETED[rhs.__name__] = rhs
    return rhs


@compiled
def plain(y: Any, t: float, r: float, m: float) -> Any:
    a, b, p = y
    return [
        a * (r - a - 0.4 * b - 0.8 * p),
        b * (0.9 - 0.6 * a - b - 0.3 * p),
        p * (0.4 * a + 0.1 * b - 0.05 * p - m),
    ]


@compiled
def if_on_time(y: Any, t: float, r: float, m: float) -> Any:
    if 20 <= t < 40:
        r = r / 2
    elif t > 70 and not t > 80:
        m *= 2
    return plain(y, t, r, m)


@compiled
def if_on_states(y: Any, t: float, r: float, m: float) -> Any:
    for i in range(3):
        if y[i] < 0:
            y[i] = 0
    return plain(y, t, r if y[0] > 1e-6 else 0, m)


@compiled
def skipping(y: Any, t: float, r: float, m: float) -> Any:
    rates, growth = [0, 0, 0], [r, 0.9, -m]
    for i in range(len(y)):
        if y[i] <= 1e-12:
            continue
        rates[i] = y[i] * (growth[i] + sum(A[i][j] * y[j] for j in range(3)))
    return rates


@compiled
def named_seasons(y: Any, t: float, r: float, m: float) -> Any:
    season = "summer" if t % 25 < 15 else "winter"
    return plain(y, t, r * {"summer": 1.2, "winter": 0.6}[season], m)


@compiled
def guarded(y: Any, t: float, r: float, m: float) -> Any:
    assert r > 0
    if np.any(np.isnan(y)) or (y > 1e6).any():
        raise ValueError(f"blown up at {t:.2f}")
    return plain(y, t, r, m)


@compiled
def clipped(y: Any, t: float, r: float, m: float) -> Any:
    return plain(np.clip(y, 0, None), t, np.clip(r + t / 100, 0.9, 1.5), m)


@compiled
def masked(y: Any, t: float, r: float, m: float) -> Any:
    y[y < 0] = 0
    alive, rates = y > 1e-12, np.zeros_like(y)
    rates[alive] = y[alive] * (np.array([r, 0.9, -m]) + A @ y)[alive]
    rates[alive] -= 0.01 * y[alive] * y[alive].sum()
    return rates


@compiled
def remainder(y: Any, t: float, r: float, m: float) -> Any:
    return plain(y, t, r * (1 + 0.2 * np.heaviside(t % 25 - 10, 1)), m * (1 + t // 50))


@compiled
def np_interp(y: Any, t: float, r: float, m: float) -> Any:
    return plain(y, t, r * np.interp(t, DAYS, WARMTH), np.interp(t, [0, 50], [m, 2 * m]))


def interpolating(curve: Any) -> Rhs:
    return lambda y, t, r, m: plain(y, t, r * curve(t), m)


BEYOND: Any = {"fill_value": "extrapolate"}
COMPILED["interp1d"] = interpolating(interpolate.interp1d(DAYS, WARMTH, **BEYOND))
COMPILED["interp1d_cubic"] = interpolating(interpolate.interp1d(DAYS, WARMTH, "cubic", **BEYOND))
COMPILED["pchip"] = interpolating(interpolate.PchipInterpolator(DAYS, WARMTH))
MONTHS, WEATHER = [1.0, 1.2, 0.9, 0.7], pd.DataFrame({"warmth": WARMTH})


@compiled
def look_up(y: Any, t: float, r: float, m: float) -> Any:
    return plain(y, t, r * WARMTH[min(int(t), 100)], m * MONTHS[int(t / 10) % 4])


@compiled
def data_frame(y: Any, t: float, r: float, m: float) -> Any:
    return plain(y, t, r * WEATHER["warmth"].iloc[int(t) % 100], m)


@compiled
def math_module(y: Any, t: float, r: float, m: float) -> Any:
    r = math.pow(float(r), 1.5) * math.exp(-y[2] / 10) + np.log10(1 + y[0])
    return plain(y, t, r, m * 2 * special.expit(max(y[1], 0.1)))


@compiled
def imported_names(y: Any, t: float, r: float, m: float) -> Any:
    growth = zeros(3, dtype=float)
    growth[:] = r * exp(-y[2] / 10), 0.9, -m
    return maximum(y, 0) * (growth + A.dot(y))


@compiled
def copied_array(y: Any, t: float, r: float, m: float) -> Any:
    effects, growth = A.copy(), np.ones(3)
    effects[0, 0], growth[2] = -1 / r, -m
    return y * (growth + np.sum(effects * y, axis=1))


RATES = np.empty(3)


@compiled
def preallocated(y: Any, t: float, r: float, m: float) -> Any:
    np.dot(A, y, out=RATES)
    RATES[:] += [r, 0.9, -m]
    return np.multiply(RATES, y, out=RATES)


USUAL = {"s": 0.9, "links": sparse.csr_array(A), "more": types.SimpleNamespace(weight=1.0)}


@compiled
def copied_dict(y: Any, t: float, r: float, m: float) -> Any:
    p: Any = USUAL.copy()
    p.update(r=r)
    p["loss"] = -m * p["more"].weight
    return y * (np.r_[p["r"], p["s"], p["loss"]] + p["links"] @ y)


@dataclass
class Community:
    effects: Any
    second = 0.9

    def growth(self, r: float, m: float) -> Any:
        growth = np.zeros(3)
        growth[0], growth[1], growth[2] = r, self.second, -m
        return growth

    def __call__(self, y: Any, t: float, r: float, m: float) -> Any:
        return y * (self.growth(r, m) + self.effects @ y)


class Harvested(Community):
    def growth(self, r: float, m: float) -> Any:
        return super().growth(r, max(m, 0.12)) - 0.01


def with_effects(y: Any, t: float, r: float, m: float, effects: Any) -> Any:
    return Community(effects)(y, t, r, m)


def logged(rhs: Rhs) -> Rhs:
    calls = []

    @functools.wraps(rhs)
    def call(*args: Any) -> Any:
        calls.append(args[1])
        return rhs(*args)

    return call


COMPILED["callable_object"] = Community(A)
COMPILED["method"] = Harvested(A).__call__
COMPILED["partial"] = functools.partial(with_effects, effects=A)
COMPILED["decorated"] = logged(copied_array)


@numba.njit
def effect(y: Any, i: int) -> float:
    total = 0.0
    for j in range(len(y)):
        total += A[i, j] * max(y[j], 0.0)
    return total


@compiled
@numba.njit
def njit(y: Any, t: float, r: float, m: float) -> Any:
    rates = np.empty(3)
    for i, growth in enumerate((r, 0.9, -m)):
        rates[i] = y[i] * (growth + effect(y, i))
    return rates


@interpreted
def special_function(y: Any, t: float, r: float, m: float) -> Any:
    return plain(y, t, r * special.j0(y[2]), m)


@interpreted
def loop_on_time(y: Any, t: float, r: float, m: float) -> Any:
    while t > 25:
        t -= 25
    return plain(y, t, r * (1.2 if t < 15 else 0.6), m)


@interpreted
def root_finder(y: Any, t: float, r: float, m: float) -> Any:
    effort = optimize.brentq(lambda u: u - math.exp(-u * y[2]), 0, 2)
    return plain(y, t, r * effort, m)
