"""Accumulators: states that act on nothing, and so may grow for ever while the others settle."""

import functools

import numpy as np
import sympy

from omnisa.dynamics.reference.rates import Rates
from omnisa.equations.algebra import names_in
from omnisa.equations.ode import Equations
from omnisa.util.arrays import Floats, Mask

PROBE_FACTORS = (0.5, 1e6)  # on a size, to see whether a Python function's rates depend on it


@functools.lru_cache(maxsize=16)
def _unnamed(equations: Equations) -> Mask:
    """The states that appear in no formula, other than that of an event which adds to them."""
    acting = list(equations.rates) if isinstance(equations.rates, tuple) else []
    for event in equations.events:
        acting += [] if event.when is None else [event.when]
        acting += [size - sympy.Symbol(equations.states[i]) for i, size in event.changes]
    return ~np.isin(equations.states, list(names_in(*acting)))


def _unfelt(rates: Rates, t: float, sizes: Floats) -> Mask:
    """The states whose sizes change no rate at this point."""
    here = rates.plain(t, sizes)

    def felt(state: Mask) -> bool:
        probes = (np.where(state, (sizes + 1) * k, sizes) for k in PROBE_FACTORS)
        return any((rates.plain(t, probe) != here).any() for probe in probes)

    return ~np.array([felt(state) for state in np.eye(len(sizes), dtype=bool)])


def accumulators(rates: Rates, equations: Equations, t: float, sizes: Floats) -> Mask:
    """A mask of the accumulators. If no state acts on anything, none counts as one."""
    found = _unnamed(equations) & (True if rates.formulas else _unfelt(rates, t, sizes))
    return found & (not found.all())
