"""Where a run ends up, by SciPy at tight tolerance, through none of omnisa's solver."""

from collections.abc import Callable

import numpy as np
from peers import LogForm
from scipy.integrate import odeint
from scipy.optimize import root
from scipy.special import entr

from omnisa import Problem
from omnisa.arrays import Floats


def shannon(sizes: Floats) -> Floats:
    return entr(sizes / sizes.sum(axis=-1, keepdims=True)).sum(axis=-1)


def _ending(rates: Callable[..., list[float]], z: Floats, q: list[float]) -> tuple[str, Floats]:
    def follow(start: Floats, times: Floats) -> Floats:
        options = {"rtol": 1e-11, "atol": 1e-11, "mxstep": 10**7, "tfirst": True}
        return odeint(lambda t, z: rates(t, z.tolist(), q), start, times, **options)

    swing = np.inf
    for span in 1000.0 * 2 ** np.arange(11):
        path = follow(z, np.r_[0, span + np.linspace(0, 1000, 1001)])[1:]
        z, before, swing = path[-1], swing, np.ptp(np.exp(path), axis=0).max()
        if swing < 1e-5 and np.ptp(path, axis=0).max() < 1e-3:
            return "equilibrium", np.exp(root(lambda z: rates(0, z.tolist(), q), z, tol=1e-13).x)
        if span > 4000 and abs(swing / before - 1) < 1e-3:
            break
    # A smooth window averages a cycle without knowing its period.
    times = np.linspace(0, 20_000, 100_001)
    return "cycle", np.average(np.exp(follow(z, times)), 0, np.sin(np.pi * times / times[-1]) ** 4)


def endings(problem: Problem, values: Floats) -> tuple[np.ndarray, Floats]:
    """Each row's regime and Shannon index."""
    form = LogForm(problem)
    rates = form.function("math")
    regimes, sizes = zip(
        *(_ending(rates, form.start, q) for q in form.runs(values).q.tolist()), strict=True
    )
    return np.array(regimes), shannon(np.array(sizes))
