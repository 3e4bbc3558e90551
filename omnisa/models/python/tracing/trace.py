"""Tracing a right-hand side: its rates as expressions, or the line that prevents tracing."""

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
from omnisa.models.python.functions import Function
from omnisa.models.python.rhs import CallingConvention, RightHandSide
from omnisa.models.python.tracing import paths
from omnisa.models.python.tracing.arrays import TracerArray
from omnisa.models.python.tracing.branches import Unmergeable, merge_paths, run_all_paths
from omnisa.models.python.tracing.copies import Copier
from omnisa.models.python.tracing.paths import COPY_MARK, Untraceable, users_line
from omnisa.models.python.tracing.snapshot import Snapshot
from omnisa.models.python.tracing.tables import TableError
from omnisa.models.python.tracing.tracers import Tracer, expression_of
from omnisa.util.errors import InputError

Defaults = dict[str, float]


class SymbolicRates(NamedTuple):
    rates: tuple[Expr, ...]
    can_raise: bool  # whether the function raises on some path, where the rates are then NaN


class Obstacle(NamedTuple):
    """The reason why a function cannot be traced, and the line at fault."""

    reason: str
    file: str
    line: int

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.line).strip()
        place = f"in line {self.line} of {Path(self.file).name}, " if self.file else ""
        return f"{place}{self.reason}{f': `{text[:80]}`' if text else ''}"


def obstacle_at_def(function: Any, reason: str) -> Obstacle:
    """An obstacle that no single line shows, placed at the function's first line."""
    while isinstance(function, functools.partial):
        function = function.func
    code = getattr(inspect.unwrap(function), "__code__", None)
    return Obstacle(reason, *((code.co_filename, code.co_firstlineno) if code else ("", 0)))


def _obstacle(function: Any, error: BaseException) -> Obstacle:
    if isinstance(error, Untraceable):
        reason, place = str(error), error.place
    else:
        reason, place = "it needs plain numbers", users_line(traceback.walk_tb(error.__traceback__))
    return Obstacle(reason, *place) if place else obstacle_at_def(function, reason)


def _is_deliberate(error: Exception) -> bool:
    """Whether the function would raise the error on plain numbers too."""
    step: Any = error.__traceback__
    while step.tb_next:
        step = step.tb_next
    frame: types.FrameType = step.tb_frame
    stated = dis.opname[frame.f_code.co_code[step.tb_lasti]] == "RAISE_VARARGS"
    return isinstance(error, TableError) or (stated and COPY_MARK in frame.f_globals)


def _as_array(values: list[Any]) -> TracerArray:
    return np.array(values, object).view(TracerArray)


def _on_tracers(rhs: RightHandSide, convention: CallingConvention, defaults: Defaults) -> Function:
    """An action that calls the traced copy on tracers, and returns a flat list of rates."""
    copy_of, counts = Copier(), rhs.layout.whole
    values = [int(x) if n in counts else Tracer(sympy.Symbol(n)) for n, x in defaults.items()]
    values += map(Tracer, rhs.series.values())
    sizes = _as_array([Tracer(sympy.Symbol(name)) for name in rhs.states.names])
    time: Any = Tracer(algebra.TIME)
    symbolic = rhs.with_constants(copy_of(dict(rhs.layout.constants)))

    def rates() -> Any:
        call = symbolic.bind(convention, _as_array(values), copy_of(rhs.rhs))
        parts: Any = np.array(call(time, sizes), object, ndmin=1)
        return [entry for part in parts for entry in np.array(part, object).flat]

    return rates


def _symbolic_rates(action: Function) -> SymbolicRates:
    results = run_all_paths(action, Snapshot(paths.current.get().persistent))
    if refusal := paths.current.get().refusal:
        raise refusal
    errors = [one.error for one in results if one.error]
    for error in errors:
        if len(errors) == len(results) or not _is_deliberate(error):
            raise error
    try:
        rates = merge_paths([(one.decisions, one.result) for one in results if not one.error])
        expressions = [check_size(expression_of(rate)) for rate in rates]
        raised = merge_paths([(one.decisions, bool(one.error)) for one in results])
        raises = check_size(expression_of(raised))
    except (Unmergeable, InputError, RecursionError):
        raise Untraceable("its rates are too large to write out, or not finite") from None
    guard = algebra.Where(raises, sympy.nan, 1) if errors else sympy.S.One
    return SymbolicRates(tuple(guard * rate for rate in expressions), bool(errors))


def trace(rhs: RightHandSide, start: float, defaults: Defaults) -> SymbolicRates | Obstacle:
    """Trace the function. Of the parameters' `defaults`, only those of integers are used."""
    obstacles = []
    # A branch that the first call did not reach may need another kind of container.
    named = rhs.most_general.named_states
    others = {one.form: one._replace(named_states=named) for one in rhs.conventions}
    for convention in dict.fromkeys([rhs.most_general, *others.values()]):
        token = paths.current.set(paths.TraceContext(start))
        try:
            with np.errstate(all="ignore"):
                return _symbolic_rates(_on_tracers(rhs, convention, defaults))
        except (Exception, SystemExit, Untraceable) as error:
            obstacles.append(_obstacle(rhs.rhs, error))
            if isinstance(error, Untraceable):
                break
        finally:
            paths.current.reset(token)
    return max(obstacles, key=lambda obstacle: obstacle.line)
