"""omnisa against SciPy on random rows of Barreto's models: python benchmarks/accuracy.py [ROWS]"""

import sys

import numpy as np
import pandas as pd
import truth

import omnisa

BARRETO = ["sbpred3", "sbpred4", "sbomn3", "sbomn4", "sbomn4b"]


def compare(name: str, count: int) -> dict[str, object]:
    problem = omnisa.Problem(name, ["shannon"])
    unit = np.random.default_rng(0).random((count, len(problem.names)))
    ours, (regimes, exact) = problem(unit), truth.endings(problem, problem.values(unit))
    error, cycles = np.abs(ours["shannon"].to_numpy() - exact), regimes == "cycle"
    return {
        "model": name,
        "rows": count,
        "cycles": cycles.sum(),
        "other regime": (ours["regime"] != regimes).sum(),
        "worst error in H": f"{error[~cycles].max():.1e}",
        "on cycles": f"{error[cycles].max(initial=0):.1e}",
    }


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 4000
    print(pd.DataFrame(compare(name, rows) for name in BARRETO).to_string(index=False))
