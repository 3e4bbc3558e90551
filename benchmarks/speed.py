"""omnisa beside its peers, in one run: python benchmarks/speed.py [SECTION...]

Contestants take turns, and each keeps its best time, so that a busy machine treats them alike.
Slow peers get the first rows only; times are per run.
"""

import itertools
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import idioms
import joblib
import numpy as np
import pandas as pd
import peers
from accuracy import BARRETO
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design
from scipy.integrate import odeint
from scipy.special import entr
from scipy.stats import qmc

import omnisa
from omnisa.checks.against_scipy import plain_runs
from omnisa.ensemble.ensemble import Ensemble

FEW_LOOPS = 16
Rows = Iterator[dict[str, Any]]


def race(contestants: dict[str, Callable[[], Any]], turns: int = 7) -> pd.Series:
    best = dict.fromkeys(contestants, np.inf)
    for _ in range(turns):
        for name, work in contestants.items():
            began = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - began)
    return pd.Series(best)


def random_values(problem: omnisa.Problem, count: int) -> np.ndarray:
    return problem.values(np.random.default_rng(0).random((count, len(problem.names))))


def shannon(sizes: np.ndarray) -> np.ndarray:
    return entr(sizes / sizes.sum(axis=-1, keepdims=True)).sum(axis=-1)


def true_sizes(problem: omnisa.Problem, values: np.ndarray) -> np.ndarray:
    runs = Ensemble(problem.model, problem.inputs(problem.names, values))
    return np.array([run.limit().mean for run in plain_runs(runs)])


def solvers(model: Any, count: int, few: int, exact: bool = True) -> Rows:
    """Each solver at the best of its set-ups, with its error in H on the first rows."""
    problem = omnisa.Problem(model, ["shannon"])
    values = random_values(problem, count)
    set_ups = {
        "heyoka": ([peers.heyoka(problem, batch) for batch in (4, 8, 16)], count),
        "diffrax": ([peers.diffrax(problem, batch) for batch in (1, 8, 64)], 2 * few),
        "solve_ivp": ([peers.scipy(problem, method) for method in ("LSODA", "DOP853")], few),
    }
    work, counts = {"omnisa": partial(problem.solve, problem.names, values)}, {"omnisa": count}
    for name, (candidates, counts[name]) in set_ups.items():
        trial = values[: max(counts[name] // 8, 64)]
        fastest = race({k: partial(peer, trial) for k, peer in enumerate(candidates)}, 2).idxmin()
        work[name] = partial(candidates[fastest], values[: counts[name]])
    each = race(work) / pd.Series(counts)
    reference = shannon(true_sizes(problem, values[:few])) if exact else np.nan
    for name, solve in work.items():
        found = solve()["shannon"] if name == "omnisa" else shannon(np.exp(solve()))
        error = np.abs(np.asarray(found)[:few] - reference)
        yield {
            "model": problem.model.name,
            "solver": name,
            "µs a run": round(each[name] * 1e6, 1),
            "times omnisa's": round(each[name] / each["omnisa"], 1),
            "median error": f"{np.median(error):.0e}",
            "worst error": f"{error.max():.0e}",
        }


def seeds() -> Rows:
    """As in a study, on six sets of Sobol' rows: a few slow runs can set the time of one."""
    for name, count in [*((name, 2**16) for name in BARRETO), ("polyphagy_competition", 2**12)]:
        problem = omnisa.Problem(name, ["shannon"])
        sets = [qmc.Sobol(len(problem.names), seed=seed).random(count) for seed in range(6)]
        candidates = [peers.heyoka(problem, batch) for batch in (4, 8, 16)]
        trial = problem.values(sets[0][: count // 8])
        peer = candidates[
            race({k: partial(c, trial) for k, c in enumerate(candidates)}, 2).idxmin()
        ]
        in_study, names = problem.with_solver(problem.model.solver.in_study()), problem.names
        solvers = {"ours": partial(in_study.solve, names), "heyoka": peer}
        solvers["no budget"] = partial(problem.solve, names)
        values = list(map(problem.values, sets))
        times = pd.DataFrame(
            race({k: partial(f, x) for k, f in solvers.items()}, 2) for x in values
        )
        regimes = pd.concat(solvers["ours"](x)["regime"] for x in values)
        yield {
            "model": name,
            "µs a run": 1e6 * times["ours"].mean() / count,
            "heyoka takes": times["heyoka"].sum() / times["ours"].sum(),
            "in the worst set": (times["heyoka"] / times["ours"]).min(),
            "unsettled, per 10,000": 1e4 * (regimes == "unsettled").mean(),
            "without the budget": times["heyoka"].sum() / times["no budget"].sum(),
        }


def barreto() -> Rows:
    for name in BARRETO:
        yield from solvers(name, 2**17, 256)


def cycles() -> Rows:
    """Vandermeer's model. The peers stop at a phase of the cycle, so no errors are compared."""
    yield from solvers("polyphagy_competition", 2**13, 64, exact=False)


def web() -> Rows:
    """30 species in five levels, each consumer with four resources from the levels below."""
    random = np.random.default_rng(0)
    links = [(r, c) for c in range(6, 30) for r in random.choice(c // 6 * 6, 4, replace=False)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "web30.csv")
        path.write_text("resource,consumer\n" + "".join(f"s{r},s{c}\n" for r, c in links))
        yield from solvers({"web": str(path), "dynamics": "gompertz"}, 2**11, 64)


def cores() -> Rows:
    """Whole studies of sbomn3 through joblib: design, runs and indices."""
    problem = omnisa.Problem("sbomn3", ["shannon"])
    solve, study = peers.scipy(problem), {"model": "sbomn3", "outputs": ["shannon"]}

    def by_hand(jobs: int) -> None:
        rows = problem.values(salib_design.sample(problem.salib, 128, calc_second_order=False))
        ends = joblib.Parallel(jobs)(map(joblib.delayed(solve), np.array_split(rows, 8)))
        h = shannon(np.exp(np.concatenate(ends)))
        salib_analysis.analyze(problem.salib, h, calc_second_order=False)

    def ours(samples: int, jobs: int) -> pd.DataFrame:
        return omnisa.run(study, samples=samples, jobs=jobs).summary

    block = ours(8, 1)["runs"][0] // 8
    for name, work, count in [
        *(("omnisa", partial(ours, n), n * block) for n in (2**13, 2**15)),
        ("SALib + solve_ivp + joblib", by_hand, 128 * (len(problem.names) + 2)),
    ]:
        one, two = race({jobs: partial(work, jobs) for jobs in (1, 2)}, 3) / count * 1e6
        yield {
            "work": name,
            "runs": count,
            "µs, 1 core": one,
            "µs, 2 cores": two,
            "gain": one / two,
        }


def analysis() -> Rows:
    """From the same stored runs to S1 and ST with intervals."""
    problem = omnisa.Problem("sbomn3", ["shannon"])
    for replicates in (8, 1):
        method = {"samples": 8192, "replicates": replicates, "factors": ["parameter"]}
        method["estimator"] = "plain"  # as SALib's is
        with tempfile.TemporaryDirectory() as folder:
            study = {"model": "sbomn3", "outputs": ["shannon"], "method": method}
            h = omnisa.run(study, out=folder).runs()["shannon"].to_numpy()
            options = {"calc_second_order": False, "num_resamples": 200}
            ours, theirs = race(
                {
                    "omnisa": lambda folder=folder: omnisa.load(folder).indices,
                    "SALib": partial(salib_analysis.analyze, problem.salib, h, **options),
                },
                3,
            )
        yield {"replicates": replicates, "omnisa, s": ours, "SALib, s": theirs}


def summaries() -> Rows:
    """Each output along the way, as a multiple of a plain solve to the same time."""
    epidemic = {"S": (0.99, "0.01*(1 - S - I) - b*S*I"), "I": (0.01, "b*S*I - g*I")}
    swinging = {"S": (1, "S*(1 - g*S) - b*S*I/(1 + S)"), "I": (1, "b*S*I/(1 + S) - 0.2*I")}
    window, counts = [0, 200], {"t": np.linspace(5, 200, 40), "I": np.full(40, 0.1)}
    outputs = {
        "plain": {"name": "size", "times": window[1:]},
        **{name: {"name": name, "window": window} for name in ("peak", "peak_time", "size")},
        **{
            f"{key} =": {"name": "own", key: text, "window": window}
            for key, text in {"integral": "b*S*I", "peak": "S*I", "first_time": "I > 0.1"}.items()
        },
        "data =": {"name": "own", "data": counts},
    }
    for name, rates in (("epidemic", epidemic), ("cycle", swinging)):
        states = {state: {"initial": x, "rate": rate} for state, (x, rate) in rates.items()}
        model = omnisa.Model(states=states, parameters={"b": [0.4, 0.8], "g": [0.1, 0.2]})
        problems = {key: omnisa.Problem(model, [output]) for key, output in outputs.items()}
        values = random_values(problems["plain"], 2**14)
        each = race({key: partial(p.solve, p.names, values) for key, p in problems.items()})
        yield {
            "model": name,
            "plain, µs": each["plain"] / 2**14 * 1e6,
            **(each / each["plain"])[1:],
        }


def permanence() -> Rows:
    for name in ("polyphagy_competition", "polyphagy_tritrophic", "tritrophic_competition"):
        problem = omnisa.Problem(name, ["permanence", "attractor_permanence"])
        work = partial(problem.solve, problem.names, random_values(problem, 2048))
        yield {"model": name, "ms a row": race({name: work}, 2)[name] / 2048 * 1e3}


def python() -> Rows:
    """Each way to write one model, beside a loop over odeint with its usual tolerances."""
    at_end, start = [{"name": "size", "times": [idioms.END]}], list(idioms.STATES.values())
    cases = [(name, rhs, at_end, 8192) for name, rhs in idioms.COMPILED.items()]
    cases += [(name, rhs, at_end, 256) for name, rhs in idioms.INTERPRETED.items()]
    for output in ({"name": "peak", "window": [0, idioms.END]}, "size"):
        cases.append((f"special_function, {output}", idioms.special_function, [output], 256))
    logging.getLogger("omnisa").setLevel(logging.ERROR)
    for name, rhs, outputs, count in cases:
        model = omnisa.Model(rhs=rhs, states=idioms.STATES, parameters=idioms.PARAMETERS)
        rows = pd.DataFrame(
            random_values(omnisa.Problem(model, outputs), count), columns=["r", "m"]
        )

        def loop(rhs: Any = rhs, rows: pd.DataFrame = rows) -> None:
            for row in rows.to_numpy()[:FEW_LOOPS]:
                odeint(rhs, start, [0, idioms.END], tuple(row), mxstep=10**5)

        best = race({"ours": partial(omnisa.evaluate, model, rows, outputs), "loop": loop}, 3)
        ours, theirs = best["ours"] / count, best["loop"] / FEW_LOOPS
        yield {"written as": name, "µs a run": 1e6 * ours, "odeint, times that": theirs / ours}


def _command(python: str, line: str, folder: Path) -> tuple[float, float]:
    """Its seconds, and the peak memory of its largest process in MB."""
    environment = os.environ | {"OMNISA_CACHE_DIR": str(folder / "cache")}
    began, quiet = time.perf_counter(), subprocess.DEVNULL
    words = [python, "-m", "omnisa", *line.split()]
    child = subprocess.Popen(words, cwd=folder, env=environment, stdout=quiet, stderr=quiet)
    _, code, used = os.wait4(child.pid, 0)
    if code:
        raise RuntimeError(f"{words} has failed.")
    return time.perf_counter() - began, used.ru_maxrss / 1024


def _beside_release(lines: list[str], turns: int) -> Rows:
    """Each turn starts from an empty compile cache. OMNISA_RELEASE names another one's Python."""
    pythons = {"now": sys.executable, "release": os.environ.get("OMNISA_RELEASE", "")}
    found = []
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as scratch:
            for line, (name, python) in itertools.product(lines, pythons.items()):
                (folder := Path(scratch, name)).mkdir(exist_ok=True)
                found += [(line, name, *_command(python, line, folder))] if python else []
    best = pd.DataFrame(found, columns=["line", "name", "s", "MB"]).groupby(["line", "name"]).min()
    for line in lines:
        row = {"omnisa": line, **best.loc[line, "now"]}
        if pythons["release"]:
            row["the release takes"] = best["s"][line, "release"] / row["s"]
        yield row


def commands() -> Rows:
    lines = [
        "run barreto --out first",
        "run barreto --out warm",
        "evaluate sbomn3 --output shannon",
    ]
    yield from _beside_release([*lines, "models", "--help"], 3)


def long_study() -> Rows:
    """The first line is there to compile."""
    yield from _beside_release(["run permanence --samples 64 --out a", "run permanence"], 1)


# `commands` is first because a child's peak memory starts from its parent's.
ALL_CORES, ONE_CORE = (
    [commands, long_study, cores],
    [seeds, barreto, cycles, web, summaries, python, analysis, permanence],
)

if __name__ == "__main__":
    for section in ALL_CORES + ONE_CORE:
        if section in ONE_CORE:
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            table = pd.DataFrame(section()).round(2).to_string(index=False)
            print(section.__name__, table, sep="\n", end="\n\n", flush=True)
