"""What several test files need: reference data, small models, and SciPy as the oracle."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import omnisa

ROOT = Path(__file__).parent.parent
DATA = ROOT / "data"
OMNISA = [sys.executable, "-m", "omnisa"]
ISHIGAMI_S1 = np.array([0.313905, 0.442411, 0.0])
ISHIGAMI_ST = np.array([0.557589, 0.442411, 0.243684])


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def model(rates, initial=1.0, more=None, **parameters):
    """A model from its rates by state; one initial size for all, or one for each."""
    sizes = np.broadcast_to(initial, len(rates))
    states = {n: {"rate": r, "initial": x} for (n, r), x in zip(rates.items(), sizes, strict=True)}
    return omnisa.Model(states=states, parameters=parameters, **(more or {}))


def one(given, outputs, **values):
    return omnisa.evaluate(given, None, outputs, values=values).iloc[0]


def ishigami(x1, x2, x3):
    return np.sin(x1) + 7 * np.sin(x2) ** 2 + 0.1 * x3**4 * np.sin(x1)


def study(function=ishigami, parameters=None, method=None, **more):
    parameters = parameters or dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))
    given = omnisa.Model(name="f", function=function, parameters=parameters, vectorised=True)
    return omnisa.Study(model=given, method=method or {"samples": 1024}, **more)


def index(result, name, output=None, kind="parameter", column="estimate"):
    table = result.indices
    rows = table[(table["index"] == name) & (table["kind"] == kind)]
    rows = rows if output is None else rows[rows["output"] == output]
    return rows.set_index("factor")[column]


def scipy_path(given, times, method="DOP853", **values):
    """The plain equations, through none of omnisa's rewriting or compiling."""
    given = omnisa.load_model(given).changed(values)
    equations = given.equations
    symbols = [sympy.symbols(names) for names in ("t", equations.states, equations.parameters)]
    known = {"Where": lambda c, a, b: a if c else b, "Less": lambda a, b: a < b, "Maximum": max}
    rates = sympy.lambdify(symbols, equations.rates, [known, "numpy"], dummify=True)
    start, tight = [s.initial for s in given.states.values()], {"rtol": 1e-11, "atol": 1e-14}
    args = (equations.defaults,)
    return solve_ivp(rates, (0, times[-1]), start, method, times, args=args, **tight).y.T


def command(*arguments, cwd=None, **environment):
    """Run omnisa in a process of its own."""
    line, env = [*OMNISA, *map(str, arguments)], os.environ | environment
    return subprocess.run(
        line, capture_output=True, encoding="utf-8", cwd=cwd, env=env, check=False
    )
