"""Other ways to solve the same rows. Each gets omnisa's own equations in log sizes.

A peer is made from a problem, and maps rows of parameter values to log sizes at `END`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from omnisa import Problem
from omnisa.dynamics.structure import symbols
from omnisa.ensemble.ensemble import Ensemble
from omnisa.equations.algebra import Where
from omnisa.util.arrays import Floats

END, TOLERANCE = 2000.0, 1e-6

Peer = Callable[[Floats], Floats]


class LogForm:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        runs = self.runs(problem.values(np.full((1, len(problem.names)), 0.5)))
        states, program, self.start = (
            range(runs.system.n),
            runs.system.program,
            runs.system.coordinates(runs.initial[0]),
        )
        self.z = [symbols.coordinate(i) for i in states]
        self.q = [symbols.constant(j) for j in range(len(program.constants))]
        sizes = {symbols.size(i): sympy.exp(z) for i, z in enumerate(self.z)}
        # Without omnisa's guard against underflow, which would only slow the peers down.
        plain = [rate.replace(Where, lambda _, __, usual: usual) for rate in program.rates]
        with sympy.evaluate(False):
            self.rates = [rate.xreplace(sizes) for rate in plain]

    def runs(self, values: Floats) -> Ensemble:
        return Ensemble(self.problem.model, self.problem.inputs(self.problem.names, values))

    def constants(self, values: Floats) -> Floats:
        runs = self.runs(values)
        return runs.system.constants(runs.parameters)

    def function(self, module: str) -> Callable[..., Any]:
        return sympy.lambdify([sympy.Symbol("t"), self.z, self.q], self.rates, module, cse=True)


def scipy(problem: Problem, method: str = "LSODA") -> Peer:
    """What users write today. LSODA is the fastest of solve_ivp's methods on these models."""
    form = LogForm(problem)
    rates = form.function("math")

    def one(q: list[float]) -> Floats:
        options = {"method": method, "rtol": TOLERANCE, "atol": TOLERANCE, "t_eval": [END]}
        try:
            return solve_ivp(
                lambda t, z: rates(t, z.tolist(), q), (0, END), form.start, **options
            ).y[:, 0]
        except (OverflowError, ValueError, TypeError):
            return form.start * np.nan

    return lambda values: np.array([one(q) for q in form.constants(values).tolist()])


def diffrax(problem: Problem, batch: int = 256) -> Peer:
    import diffrax as dx
    import jax

    jax.config.update("jax_enable_x64", True)
    form = LogForm(problem)
    rates = form.function("jax")
    term = dx.ODETerm(lambda t, z, q: jax.numpy.stack(rates(t, z, q)))
    controller = dx.PIDController(rtol=TOLERANCE, atol=TOLERANCE)

    @jax.jit
    @jax.vmap
    def solve(q: Floats) -> Floats:
        options = {"stepsize_controller": controller, "max_steps": 10**5, "throw": False}
        return dx.diffeqsolve(term, dx.Tsit5(), 0, END, 0.1, form.start, q, **options).ys[0]

    return lambda values: np.concatenate(
        [solve(q) for q in form.constants(values).reshape(-1, batch, len(form.q))]
    )


def heyoka(problem: Problem, batch: int) -> Peer:
    import heyoka as hy

    form = LogForm(problem)
    names = {q: hy.par[j] for j, q in enumerate(form.q)}
    system = [
        (hy.from_sympy(z), hy.from_sympy(rate, names))
        for z, rate in zip(form.z, form.rates, strict=True)
    ]
    start, zeros = np.repeat(form.start[:, None], batch, axis=1), np.zeros(batch)
    options = {
        "tol": TOLERANCE,
        "fast_math": True,
        "force_avx512": True,
        "compact_mode": len(form.z) > 8,
    }
    solver = hy.taylor_adaptive_batch(system, start, **options)
    state, constants = solver.state, solver.pars

    def solve(values: Floats) -> Floats:
        q = form.constants(values).reshape(-1, batch, len(form.q)).transpose(0, 2, 1).copy()
        ends = np.empty((len(q), *start.shape))
        for k, block in enumerate(q):
            solver.set_time(zeros)
            state[:], constants[:] = start, block
            solver.propagate_until(END)
            ends[k] = state
        return ends.transpose(0, 2, 1).reshape(len(values), -1)

    return solve
