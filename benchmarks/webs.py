"""Allometric webs beside LSODA, on one core.

    python benchmarks/webs.py race [SPECIES...]      the speeds, on several niche webs of each size
    python benchmarks/webs.py basins [LINKS NODES]   the survivors, also in a web of your own

In the race both get the same random rows. LSODA integrates compiled rates to t = 5,000 at a
tolerance of 1e-6, in log sizes; omnisa follows each run until it has settled, and verifies it.
Times are of the processor, so set OPENBLAS_NUM_THREADS=1: idle threads would count.
"""

import itertools
import logging
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import pandas as pd
from scipy.integrate import LSODA, Radau, odeint

import omnisa
from omnisa.dynamics.fates import Fate
from omnisa.ensemble.ensemble import Ensemble
from omnisa.equations.ode import BioenergeticRates
from omnisa.equations.solver_settings import Settings
from omnisa.util.arrays import Floats, Mask

END, TOLERANCE = 5000.0, 1e-6  # of LSODA in the race
SEEDS = range(1, 6)  # of the niche webs of each size
ROWS = {30: (512, 128), 100: (256, 32), 300: (32, 4)}  # by species: omnisa's, and LSODA's of those

TIGHT = 1e-10  # SciPy's tolerance when the survivors are compared
AGES = 1e10  # the end of that solution, in the slowest species' time scales
MAX_STEPS = {LSODA: 8000, Radau: 8000}  # Radau goes on where LSODA rings on a weakly damped mode
FIRST_STEP = 1e-6  # in the fastest species' time scales
THRESHOLD = 1e-6  # the size of a survivor
NUDGE, NUDGES = 1e-7, 3  # relative change of the initial sizes that counts as rounding; trials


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


def links_of(web: BioenergeticRates, omnivory: float = 1.0) -> tuple[np.ndarray, ...]:
    consumers, resources, weights, omnivorous = map(np.array, zip(*web.links, strict=True))
    producers = np.isin(np.arange(web.size), web.producers) * 1.0
    return consumers, resources, np.where(omnivorous, omnivory, 1.0) * weights, producers


def lsoda(web: BioenergeticRates, start: Floats, constants: Floats) -> Floats:
    links, options = links_of(web), {"rtol": TOLERANCE, "atol": TOLERANCE, "mxstep": 10**7}
    ends = (odeint(rates, start, [0, END], (q, *links), tfirst=True, **options) for q in constants)
    return np.array([end[-1] for end in ends])


def timed(work: Callable[..., Any], *given: Any) -> tuple[float, Any]:
    began = time.process_time()
    found = work(*given)
    return time.process_time() - began, found


def niche(species: int, seed: int, **more: Any) -> dict[str, Any]:
    web = {"niche": species, "connectance": 0.1, "seed": seed}
    return {"web": web, "dynamics": "allometric"} | more


def random_rows(problem: omnisa.Problem, count: int, seed: int) -> Floats:
    return problem.values(np.random.default_rng(seed).random((count, len(problem.names))))


def race(species: int, seed: int) -> dict[str, Any]:
    """Times in ms a run. Without a budget only the unsettled runs differ, and are solved again."""
    count, sample = ROWS[species]
    problem = omnisa.Problem(niche(species, seed), ["survival", "regime"])
    study, values = problem.with_solver(Settings().in_study()), random_rows(problem, count, seed)
    runs, first = problem.runs(problem.names, values[:sample]), values[:2]
    given = runs.system.web, np.log(runs.initial[0]), runs.system.constants(runs.parameters)
    # Both compile; and that they solve the same equations.
    at_end = [{"name": "total_size", "times": [END]}]
    total = omnisa.evaluate(problem.model, pd.DataFrame(first, columns=problem.names), at_end)
    gap = np.exp(lsoda(*given[:2], given[2][:2])).sum(axis=1) / total[f"total_size@{END:g}"] - 1
    study.solve(problem.names, first)
    ours, table = timed(study.solve, problem.names, values)
    theirs, unsettled = timed(lsoda, *given)[0] / sample, table["regime"] == "unsettled"
    whole, failed = ours, (table["regime"] == "failed").sum()
    if len(rows := values[unsettled]):
        seconds, table = timed(problem.solve, problem.names, rows)
        whole += seconds - timed(study.solve, problem.names, rows)[0]
        failed += (table["regime"] == "failed").sum()
    print(f"{species} species, seed {seed}: {ours:.1f} s; {whole:.1f} s without the budget")
    row = {"species": species, "seed": seed, "LSODA": 1e3 * theirs, "omnisa": 1e3 * ours / count}
    row |= {"ratio": theirs * count / ours, "unsettled, %": 100 * unsettled.mean()}
    row |= {"no budget": 1e3 * whole / count, "its ratio": theirs * count / whole}
    return row | {"failed": failed, "least gap": f"{np.abs(gap).min():.0e}"}


@numba.njit
def rates_with_supplies(z: Floats, q: Floats, supplies: Floats, *links: Any) -> Floats:
    """Those of `rates`, where a supply's logistic growth is replaced by its inflow."""
    z, (growth, capacity) = np.maximum(z, -1e5), q[3:].reshape(-1, len(z))[:2]
    change, producers = rates(0.0, z, q, *links), (np.exp(z) * links[3]).sum()
    for i in np.flatnonzero(supplies):
        crowding = np.exp(z[i]) + q[1] * (producers - np.exp(z[i]))
        change[i] += growth[i] * (capacity[i] / np.exp(z[i]) - 2 + crowding / capacity[i])
    return change


def tight_survivors(web: BioenergeticRates, q: Floats, z: Floats, floor: float) -> Mask | None:
    """The survivors by SciPy, which removes species below `floor`; None if it does not rest."""
    given = q, np.isin(np.arange(web.size), web.supplies), *links_of(web, q[2])
    growth, _, metabolism = q[3:].reshape(-1, web.size)[:3]
    pace, z = growth + metabolism, z.copy()
    while (present := z > -np.inf).any():

        def change(t: float, y: Floats, present: Mask = present) -> Floats:
            z[present] = y
            return rates_with_supplies(z, *given)[present]

        for method, steps in MAX_STEPS.items():
            options = {"rtol": TIGHT, "atol": TIGHT, "first_step": FIRST_STEP / pace.max()}
            solver = method(change, 0.0, z[present], AGES / pace.min(), **options)
            for _ in range(steps):
                solver.step()
                if (
                    low := (solver.y < floor) & ~given[1][present]
                ).any() or solver.status != "running":
                    break
            z[present] = np.where(low, -np.inf, solver.y)
            if low.any():
                break
            if solver.status == "finished":
                return z > np.log(THRESHOLD)
        else:
            return None
    return present


def basins(name: str, table: dict[str, Any], count: int, seed: int) -> dict[str, Any]:
    """Compare the survivors of the runs that rest. Omnivory varies, and some start absent."""
    model = omnisa.load_model(table).changed({"omnivory": [0.01, 2]})
    problem, random = omnisa.Problem(model, "survival"), np.random.default_rng(seed)
    inputs = problem.inputs(problem.names, random_rows(problem, count, seed))
    runs = Ensemble(model.with_solver(Settings().in_study()), inputs)
    runs.initial[::4][(random.random(runs.initial[::4].shape) < 0.1) & runs.system.counted] = 0
    ends, outcomes = runs.attractors, Counter[str]()
    with np.errstate(all="ignore"):
        constants, starts = runs.system.constants(runs.parameters), np.log(runs.initial)
        floor = np.log(table.get("remove_below", 0.0))
        for row in np.flatnonzero(ends.fate == Fate.EQUILIBRIUM):
            q, z, ours = constants[row], starts[row], ends.z[row] > np.log(THRESHOLD)
            theirs = tight_survivors(runs.system.web, q, z, floor)
            if theirs is None or np.all(theirs == ours):
                outcomes["SciPy does not rest" if theirs is None else "agree"] += 1
                continue
            nudged = z + NUDGE * random.standard_normal((NUDGES, len(z)))
            others = (tight_survivors(runs.system.web, q, start, floor) for start in nudged)
            hangs = any(other is not None and np.any(other != theirs) for other in others)
            outcomes["hang on rounding" if hangs else "disagree"] += 1
            print(f"{name}, row {row}: {np.sum(theirs != ours)} species differ; hangs: {hangs}")
    moving, failed = (ends.fate > Fate.EQUILIBRIUM).sum(), (ends.fate >= Fate.DIVERGED).sum()
    return {"web": name, "rows": count, "move": moving - failed, "failed": failed, **outcomes}


def with_detritus(species: int, seed: int) -> pd.DataFrame:
    """The links of a niche web, whose first producer is made a supply."""
    web = omnisa.load_model(niche(species, seed)).equations.rates
    names = ["detritus" if i == web.producers[0] else f"s{i}" for i in range(species)]
    links = [(names[resource], names[consumer]) for consumer, resource, *_ in web.links]
    return pd.DataFrame(links, columns=["resource", "consumer"])


def cases(files: list[str]) -> Iterator[tuple[str, dict[str, Any], int]]:
    """Each web's name and table, and its number of rows."""
    forms = itertools.product(("allometric", "allometric_temperature"), ("brose", "atnr"))
    for seed, (dynamics, form) in enumerate(forms, 1):
        kind, name = {"dynamics": dynamics, "form": form}, f"{dynamics}, {form}"
        yield f"30 species, {name}", niche(30, seed, **kind), 150
        yield f"with detritus, {name}", {"web": with_detritus(30, 4 + seed), **kind}, 100
        yield f"with removal, {name}", niche(30, 8 + seed, remove_below=THRESHOLD, **kind), 100
        yield f"100 species, {name}", niche(100, seed, **kind), 50
        if files:
            yield f"{files[0]}, {name}", {"web": files[0], "nodes": files[1], **kind}, 125


def main(mode: str, *given: str) -> None:
    if mode == "race":
        table = pd.DataFrame(race(int(n), seed) for n in given or ROWS for seed in SEEDS)
        print(table.round(1).to_string(index=False))
        table = table.groupby("species")[["LSODA", "omnisa", "no budget", "unsettled, %"]].mean()
        table["ratio"], table["its ratio"] = (table["LSODA"] / table[k] for k in table.columns[1:3])
    else:
        found = (basins(*case, seed) for seed, case in enumerate(cases(list(given))))
        table = pd.DataFrame(found).set_index("web").fillna(0).astype(int)
        table.loc["all"] = table.sum()
    print(table.round(1).to_string())


if __name__ == "__main__":
    logging.getLogger("omnisa").setLevel(logging.ERROR)
    main(*sys.argv[1:] or ["race"])
