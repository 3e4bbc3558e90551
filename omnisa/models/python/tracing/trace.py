"""A right-hand side's rates as expressions, or the line that stands in the way."""

import dis
import functools
import inspect
import linecache
import traceback
import types
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from omnisa.equations import algebra
from omnisa.models.formula import check_size
from omnisa.models.python.rhs import RightHandSide, Style
from omnisa.models.python.tracing import paths
from omnisa.models.python.tracing.arrays import Array
from omnisa.models.python.tracing.branches import Outcome, Unlike, folded, outcomes
from omnisa.models.python.tracing.copies import Twins
from omnisa.models.python.tracing.paths import MARK, Untraceable, own_line
from omnisa.models.python.tracing.snapshot import Memory
from omnisa.models.python.tracing.tables import OffTable
from omnisa.models.python.tracing.tracers import Term, expression_of
from omnisa.util.errors import InputError


class Traced(NamedTuple):
    rates: tuple[Expr, ...]
    can_raise: bool
    """Whether the function raises an exception in some case. The rates are NaN there."""


class Obstacle(NamedTuple):
    reason: str
    file: str
    line: int

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.line).strip()
        place = f"in line {self.line} of {Path(self.file).name}, " if self.file else ""
        return f"{place}{self.reason}{f': `{text[:80]}`' if text else ''}"


def in_general(function: Any, reason: str) -> Obstacle:
    """For one that no single line shows."""
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(inspect.unwrap(function), "__code__", None)
    return Obstacle(reason, *((code.co_filename, code.co_firstlineno) if code else ("", 0)))


def _obstacle(function: Any, error: BaseException) -> Obstacle:
    if isinstance(error, Untraceable):
        reason, place = str(error), error.place
    else:
        reason, place = "it needs plain numbers", own_line(traceback.walk_tb(error.__traceback__))
    return Obstacle(reason, *place) if place else in_general(function, reason)


def _is_meant(error: Exception) -> bool:
    """Whether the function would raise it on plain numbers too."""
    step: Any = error.__traceback__
    while step.tb_next:
        step = step.tb_next
    frame: types.FrameType = step.tb_frame
    stated = dis.opname[frame.f_code.co_code[step.tb_lasti]] == "RAISE_VARARGS"
    return isinstance(error, OffTable) or (stated and MARK in frame.f_globals)


def _terms(values: list[Any]) -> Array:
    return np.array(values, object).view(Array)


def _outcomes(rhs: RightHandSide, style: Style, parameters: dict[str, float]) -> list[Outcome]:
    twin, layout = Twins(), rhs.layout
    values = [int(x) if n in layout.whole else Term(sympy.Symbol(n)) for n, x in parameters.items()]
    values += map(Term, rhs.series.values())
    sizes = _terms([Term(sympy.Symbol(name)) for name in rhs.states.names])
    time: Any = Term(algebra.TIME)
    symbolic = rhs.with_constants(twin(dict(layout.constants)))

    def rates() -> Any:
        call = symbolic.bind(style, _terms(values), twin(rhs.rhs))
        parts: Any = np.array(call(time, sizes), object, ndmin=1)
        return [entry for part in parts for entry in np.array(part, object).flat]

    return outcomes(rates, Memory(paths.current.get().lasting))


def _traced(rhs: RightHandSide, style: Style, parameters: dict[str, float]) -> Traced:
    found = _outcomes(rhs, style, parameters)
    if refusal := paths.current.get().refusal:
        raise refusal
    errors = [one.error for one in found if one.error]
    for error in errors:
        if len(errors) == len(found) or not _is_meant(error):
            raise error
    try:
        rates = folded([(one.decisions, one.result) for one in found if not one.error])
        expressions = [check_size(expression_of(rate)) for rate in rates]
        raises = check_size(expression_of(folded([(o.decisions, bool(o.error)) for o in found])))
    except (Unlike, InputError, RecursionError):
        raise Untraceable("its rates are too large to write out, or not finite") from None
    guard = algebra.Where(raises, sympy.nan, 1) if errors else sympy.S.One
    return Traced(tuple(guard * rate for rate in expressions), bool(errors))


def trace(rhs: RightHandSide, start: float, parameters: dict[str, float]) -> Traced | Obstacle:
    """The parameters' values are used only for those that are counts."""
    obstacles = []
    # A branch that the first call did not reach may need another kind of container.
    others = {
        style.form: style._replace(named_states=rhs.surest.named_states) for style in rhs.styles
    }
    for style in dict.fromkeys([rhs.surest, *others.values()]):
        token = paths.current.set(paths.Trace(start))
        try:
            with np.errstate(all="ignore"):
                return _traced(rhs, style, parameters)
        except (Exception, SystemExit, Untraceable) as error:
            obstacles.append(_obstacle(rhs.rhs, error))
            if isinstance(error, Untraceable):
                break
        finally:
            paths.current.reset(token)
    return max(obstacles, key=lambda obstacle: obstacle.line)
