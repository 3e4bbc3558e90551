"""Forms of a model: other ways to write the same equations, which must give the same answers."""

import keyword
import random
import re
import runpy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import sympy
from generated import time_unit
from sympy.printing.str import StrPrinter

import omnisa

SIZE_UNITS = (1e-9, 1e-3, 0.37, 12.0, 1e3, 1e9)  # from nanograms to tonnes, and two odd factors
TIME_UNITS = (1e-4, 1 / 365, 24.0, 86400.0)  # as between years, days, hours and seconds
NAME = re.compile(r"\b[^\W\d]\w*")
MOST_CALLS = 30_000  # of an uncompiled function: a few seconds, where a stiff cycle takes minutes
COMPILED = """\
from numpy import cos, exp, log, pi, sin, sqrt, tanh


def rhs(t, sizes, parameters):
"""
UNCOMPILED = f"""\
from array import array
from itertools import count

from numpy import cos, exp, frombuffer, log, pi, sin, sqrt, tanh

calls = count()


def rhs(t, sizes, parameters):
    sizes = frombuffer(array("d", sizes))  # This takes only plain numbers.
    if next(calls) > {MOST_CALLS}:
        raise TimeoutError
"""


@dataclass(frozen=True)
class Form:
    """A model in which the original's state x is `scale*x + shift`, and its time is `clock*t`."""

    model: omnisa.Model
    scales: Mapping[str, float] = field(default_factory=dict)
    shifts: Mapping[str, float] = field(default_factory=dict)
    clock: float = 1.0

    def size(self, state: str, original: Any) -> Any:
        """The size in this form that stands for a size in the original."""
        return self.scales.get(state, 1.0) * original + self.shifts.get(state, 0.0)

    def original_size(self, state: str, size: Any) -> Any:
        return (size - self.shifts.get(state, 0.0)) / self.scales.get(state, 1.0)

    def formula(self, original: str) -> str:
        """The formula in this form that has the value of a formula in the original."""
        meanings = {x: f"({x} - {shift!r})" for x, shift in self.shifts.items()}
        meanings |= {x: f"({meanings.get(x, x)}/{scale!r})" for x, scale in self.scales.items()}
        meanings |= {"t": f"(t/{self.clock!r})"} if self.clock != 1 else {}
        return _substituted(original, meanings)


def _substituted(formula: str, meanings: Mapping[str, str]) -> str:
    return NAME.sub(lambda name: meanings.get(name[0], name[0]), formula)


def _scaled(formula: str, scale: float, shift: float = 0.0) -> str:
    scaled = formula if scale == 1 else f"{scale!r}*({formula})"
    return f"({scaled}) + {shift!r}" if shift else scaled


def _with(model: omnisa.Model, **changes: Any) -> omnisa.Model:
    keys = "name", "states", "definitions", "parameters", "events", "start", "solver"
    return omnisa.Model(**{key: getattr(model, key) for key in keys} | changes)


def _change_of_variables(form: Form) -> Form:
    """Rewrite the form's model, which is still the original, in the form's variables."""
    model, states, events = form.model, {}, []
    for x, state in model.states.items():
        states[x] = {
            "initial": form.size(x, state.initial),
            "rate": _scaled(form.formula(state.rate), form.scales.get(x, 1.0) / form.clock),
            "species": state.species,
        }
    for event in model.events:
        jumps = {
            x: _scaled(form.formula(size), form.scales.get(x, 1.0), form.shifts.get(x, 0.0))
            for x, size in event.set.items()
        }
        events.append(
            {
                "set": jumps,
                "when": event.when and form.formula(event.when),
                "at": event.at and [_scaled(time, form.clock) for time in event.at],
                "every": event.every and _scaled(event.every, form.clock),
                "first": event.first and _scaled(event.first, form.clock),
            }
        )
    definitions = {name: form.formula(text) for name, text in model.definitions.items()}
    changes = {"states": states, "events": events, "definitions": definitions}
    solver = dict(model.solver) | {"transient": form.clock * model.solver.transient}
    return replace(
        form, model=_with(model, **changes, start=form.clock * model.start, solver=solver)
    )


def shifted(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """One state is measured from its start, or from as far on the other side of 0."""
    # A species that starts at 0 has no size to measure a shift by.
    x = rng.choice([x for x, state in model.states.items() if state.initial or not state.species])
    shift = rng.choice([-1, 1]) * (model.states[x].initial or 1.0)
    return _change_of_variables(Form(model, shifts={x: shift}))


def mirrored(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """One state changes its sign."""
    return _change_of_variables(Form(model, scales={rng.choice(list(model.states)): -1.0}))


def in_other_units(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """Each state gets a unit of its own."""
    scales = {x: rng.choice(SIZE_UNITS) for x in model.states}
    return _change_of_variables(Form(model, scales=scales))


def time_rescaled(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    return _change_of_variables(Form(model, clock=rng.choice(TIME_UNITS)))


def reordered(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    return Form(_with(model, states=dict(reversed(model.states.items()))))


class _Printer(StrPrinter):
    """A printer of SymPy's expressions as the formulas of a model file."""

    FUNCTIONS = {
        "Where": "({1} if {0} else {2})",
        "Less": "({} < {})",
        "LessEqual": "({} <= {})",
        "Maximum": "max({}, {})",
        "Absolute": "abs({})",
        "Exp": "exp({})",
        "Tanh": "tanh({})",
    }

    def _print(self, expr: Any, **options: Any) -> str:
        if isinstance(expr, sympy.Float):
            return repr(float(expr))
        if template := self.FUNCTIONS.get(type(expr).__name__):
            return template.format(*map(self._print, expr.args))
        return super()._print(expr, **options)


def _rewritten(model: omnisa.Model, rewrite: Callable[[sympy.Expr], sympy.Expr]) -> Form:
    states = {
        x: dict(state) | {"rate": _Printer().doprint(rewrite(rate))}
        for (x, state), rate in zip(model.states.items(), model.equations.rates, strict=True)
    }
    return Form(_with(model, states=states))


def _distributed(expression: sympy.Expr) -> sympy.Expr:
    """Multiply out the products of sums, but no power: (x - 300)^2 would lose its digits."""
    if not (expression.is_Add or expression.is_Mul):
        return expression
    parts = [_distributed(part) for part in expression.args]
    if expression.is_Add:
        return sympy.Add(*parts)
    terms = [sympy.S.One]
    for part in parts:
        terms = [term * factor for term in terms for factor in sympy.Add.make_args(part)]
    return sympy.Add(*terms)


def expanded(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """Each rate is a sum of products."""
    return _rewritten(model, _distributed)


def factored(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """Each rate has its common factors in front, and one denominator."""
    return _rewritten(model, sympy.together)


def saved(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """The model is saved as a TOML file, and loaded from it."""
    model.save(path := folder / f"{model.name}.toml")
    return Form(omnisa.load_model(path))


def _in_python(model: omnisa.Model, path: Path, head: str) -> omnisa.Model:
    def written_out(formula: str) -> str:
        while set(NAME.findall(formula)) & model.definitions.keys():
            formula = _substituted(formula, {k: f"({v})" for k, v in model.definitions.items()})
        return _substituted(formula, safe).replace("^", "**")

    safe = {name: f"{name}_" for name in model.parameters if keyword.iskeyword(name)}
    lines = [f"[{', '.join(model.states)}] = sizes"]
    lines += [f"{safe.get(name, name)} = parameters[{name!r}]" for name in model.parameters]
    lines += ["return [", *(f"    {written_out(s.rate)}," for s in model.states.values()), "]"]
    path.write_text(head + "".join(f"    {line}\n" for line in lines))
    states = {x: dict(state) | {"rate": None} for x, state in model.states.items()}
    return _with(model, states=states, rhs=runpy.run_path(str(path))["rhs"])


def compiled_python(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """The rates are a Python function, which omnisa reads and compiles."""
    written = _in_python(model, folder / f"{model.name}_compiled.py", COMPILED)
    assert not callable(written.equations.rates), written.kind.notice
    return Form(written)


def uncompiled_python(model: omnisa.Model, rng: random.Random, folder: Path) -> Form:
    """The rates are a Python function that needs plain numbers, so that omnisa must call it."""
    # Without a transient, omnisa refuses the long run of an uncompiled function of the time.
    transient = model.solver.transient or time_unit(model)
    patient = _with(model, solver=dict(model.solver) | {"transient": transient})
    path = folder / f"{model.name}_uncompiled.py"
    written = _in_python(patient, path, UNCOMPILED)
    assert callable(written.equations.rates)
    return Form(written)


REWRITINGS = (
    shifted,
    mirrored,
    in_other_units,
    time_rescaled,
    reordered,
    expanded,
    factored,
    saved,
    compiled_python,
    uncompiled_python,
)
