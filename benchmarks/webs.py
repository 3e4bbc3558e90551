"""Allometric webs beside LSODA and heyoka, on one core: python benchmarks/webs.py [SPECIES...]

All get the same random rows. The peers integrate to t = 5,000 at a tolerance of 1e-6, in log sizes;
omnisa follows each run until it has settled.
"""

import logging
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy.integrate import odeint, solve_ivp

import omnisa
from omnisa.ensemble.ensemble import Ensemble
from omnisa.equations.ode import BioenergeticRates
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats

END, TOLERANCE = 5000.0, 1e-6
ROWS = {30: 1024, 100: 1024, 300: 64}
"""By the number of species."""
MAX_STEPS = {300: 10_000}
"""With the usual number, one run of so large a web that never rests takes a quarter of an hour."""


@numba.njit(fastmath=True)
def rates(t: float, z: Floats, q: Floats, *links: Any) -> Floats:
    consumers, resources, weights, producers = links
    h, alpha, n = q[0], q[1], len(z)
    growth, capacity, metabolism, floor, interference, satiation = q[3:].reshape(-1, n)[:6]
    gain, harm, bulk, worth, exposure = q[3:].reshape(-1, n)[6:]
    size, power = np.exp(z), np.exp((h - 1) * z)
    filling, feeding, pressure = np.zeros((3, n))
    for i, j, weight in zip(consumers, resources, weights):  # noqa: B905
        filling[i] += weight * bulk[j] * power[j] * size[j]
        feeding[i] += weight * worth[j] * power[j] * size[j]
    busy = floor + interference * size + satiation * filling
    effort = harm * size / busy
    for i, j, weight in zip(consumers, resources, weights):  # noqa: B905
        pressure[j] += weight * effort[i]
    crowding = size + alpha * ((size * producers).sum() - size)
    own = growth * (1 - crowding / capacity) - metabolism
    return own + gain * feeding / busy - exposure * power * pressure


def lsoda(web: BioenergeticRates, start: Floats, through: str) -> Callable[[Floats], Any]:
    consumers, resources, weights, _ = map(np.array, zip(*web.links, strict=True))
    links = consumers, resources, weights, np.isin(np.arange(web.size), web.producers) * 1.0
    options = {"rtol": TOLERANCE, "atol": TOLERANCE}

    def one(q: Floats) -> Floats:
        given = {"args": (q, *links), **options}
        if through == "odeint":
            return odeint(rates, start, [0, END], tfirst=True, mxstep=10**7, **given)[-1]
        return solve_ivp(rates, (0, END), start, "LSODA", [END], **given).y[:, 0]

    return lambda constants: np.array([one(q) for q in constants])


def heyoka(web: BioenergeticRates, start: Floats, batch: int = 8) -> Callable[[Floats], Any]:
    import heyoka as hy

    n, h, alpha = web.size, hy.par[0], hy.par[1]
    of = {
        k: [hy.par[3 + p * n + i] for i in range(n)]
        for p, k in enumerate(BioenergeticRates.OF_EACH)
    }
    z = hy.make_vars(*(f"z{i}" for i in range(n)))
    size, power = [hy.exp(x) for x in z], [hy.exp((h - 1) * x) for x in z]
    plants, change = hy.sum([size[i] for i in web.producers]), [-x for x in of["metabolism"]]
    for i in web.producers:
        crowding = size[i] + alpha * (plants - size[i])
        change[i] += of["growth"][i] * (1 - crowding / of["capacity"][i])
    pressure: list[list[Any]] = [[] for _ in z]
    for i in sorted({link[0] for link in web.links}):
        prey = [(j, weight) for consumer, j, weight, _ in web.links if consumer == i]
        filling, feeding = (
            hy.sum([weight * (of[key][j] * (power[j] * size[j])) for j, weight in prey])
            for key in ("bulk", "worth")
        )
        busy = of["floor"][i] + of["interference"][i] * size[i] + of["satiation"][i] * filling
        change[i] += of["gain"][i] * feeding / busy
        for j, weight in prey:
            pressure[j].append(weight * (of["harm"][i] * size[i] / busy))
    for j in (j for j in range(n) if pressure[j]):
        change[j] -= of["exposure"][j] * power[j] * hy.sum(pressure[j])
    starts = np.repeat(start[:, None], batch, axis=1)
    options = {"tol": TOLERANCE, "fast_math": True, "force_avx512": True, "compact_mode": True}
    solver = hy.taylor_adaptive_batch(list(zip(z, change, strict=True)), starts, **options)

    def some(q: Floats) -> Floats:
        solver.set_time(np.zeros(batch))
        solver.state[:], solver.pars[:] = starts, q.T[: len(solver.pars)]
        solver.propagate_until(END)
        return solver.state.T.copy()

    return lambda constants: np.vstack([some(q) for q in np.split(constants, len(constants) // 8)])


def timed(work: Callable[..., Any], *given: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    found = work(*given)
    return time.perf_counter() - began, found


def compare(species: int) -> dict[str, Any]:
    count = ROWS[species]
    model = {"web": {"niche": species, "connectance": 0.1, "seed": 1}, "dynamics": "allometric"}
    ready, _ = timed(omnisa.evaluate, model, None, ["survival"])
    problem = omnisa.Problem(model, ["survival", "regime"])
    if species in MAX_STEPS:
        problem = problem.with_solver(Settings(max_steps=MAX_STEPS[species]))
    values = problem.values(np.random.default_rng(0).random((count, len(problem.names))))
    seconds, table = timed(problem.solve, problem.names, values)
    runs = Ensemble(problem.model, problem.inputs(problem.names, values))
    web, start, q = (
        runs.system.web,
        runs.system.coordinates(runs.initial[0]),
        runs.system.constants(runs.parameters),
    )
    row = {"species": species, "links": len(web.links), "ready, s": ready}
    row |= {"ms a run": 1e3 * seconds / count}
    row |= {kind: (table["regime"] == kind).sum() for kind in ("cycle", "irregular", "failed")}
    rests = (table["regime"] == "equilibrium").to_numpy()
    row["ms, of those that rest"] = (
        1e3 * timed(problem.solve, problem.names, values[rests])[0] / rests.sum()
    )
    peers = {through: lsoda(web, start, through) for through in ("solve_ivp", "odeint")}
    ends = {}
    for name, peer in (peers | {"heyoka": heyoka(web, start)}).items():
        peer(q[:8])
        theirs, ends[name] = timed(peer, q)
        row[f"{name}, ms"] = 1e3 * theirs / count
    # That the peers solve the same equations; chaos makes the largest gap meaningless.
    ours = problem.model, pd.DataFrame(values[:8], columns=problem.names)
    total = omnisa.evaluate(*ours, [{"name": "total_size", "times": [END]}])["total_size@5000"]
    gaps = [np.abs(np.exp(z[:8]).sum(axis=1) / total - 1) for z in ends.values()]
    return row | {"median gap": f"{np.median(gaps, axis=1).max():.0e}"}


if __name__ == "__main__":
    logging.getLogger("omnisa").setLevel(logging.ERROR)
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    rows = [compare(species) for species in map(int, sys.argv[1:] or ROWS)]
    print(pd.DataFrame(rows).round(1).to_string(index=False))
