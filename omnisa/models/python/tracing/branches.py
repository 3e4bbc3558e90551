"""Running code along each of its paths, and merging what they leave behind."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from omnisa.models.python.tracing.arrays import entrywise, has_terms
from omnisa.models.python.tracing.paths import Path, Untraceable, current
from omnisa.models.python.tracing.snapshot import UNBOUND, Memory
from omnisa.models.python.tracing.tracers import SCALARS, Term, choose

MOST_PATHS, MOST_PASSES = 256, 20_000
"""Through one piece of code, and in all. Finding that there are more takes about a second."""
LARGEST_MERGED = 64
"""Two tables that are longer than this are better used one at a time than entry by entry."""


class Outcome(NamedTuple):
    decisions: list[tuple[Expr, bool]]
    result: Any
    error: Exception | None
    contents: list[Any]


class Unlike(Exception):
    """Two paths leave things that are not the same kind of number, such as two words."""


def _merged_arrays(test: Term, a: np.ndarray, b: np.ndarray) -> Any:
    if a.shape == b.shape and a.dtype == b.dtype and a.tobytes() == b.tobytes():
        return a
    if a.shape != b.shape or not a.dtype == b.dtype == object:
        raise Unlike
    if a.size > LARGEST_MERGED and not has_terms([a, b]):
        raise Unlike
    return entrywise(functools.partial(merged, test), a, b)


def merged(test: Term, a: Any, b: Any) -> Any:
    """`a if test else b`. What only one path has set is taken to be read only on that path."""
    if a is b or b is UNBOUND:
        return a
    if a is UNBOUND:
        return b
    if isinstance(a, SCALARS) and isinstance(b, SCALARS):
        return choose(test, a, b)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return _merged_arrays(test, a, b)
    if type(a) is type(b) is dict:
        return {key: merged(test, a.get(key, UNBOUND), b.get(key, UNBOUND)) for key in a | b}
    if type(a) is type(b) and type(a) in (list, tuple) and len(a) == len(b):
        return type(a)(merged(test, x, y) for x, y in zip(a, b, strict=True))
    if type(a) is type(b) is str and a == b:
        return a
    raise Unlike


def folded(leaves: Sequence[tuple[list[tuple[Expr, bool]], Any]], depth: int = 0) -> Any:
    """One value from those at the ends of paths, which all agree up to this depth."""
    if len(leaves) == 1:
        return leaves[0][1]
    sides = [[leaf for leaf in leaves if leaf[0][depth][1] == side] for side in (True, False)]
    values = [folded(side, depth + 1) for side in sides if side]
    return merged(Term(leaves[0][0][depth][0]), *values) if all(sides) else values[0]


def outcomes(action: Callable[[], Any], memory: Memory) -> list[Outcome]:
    """One for each path. The memory is left as the last one leaves it."""
    trace, found = current.get(), list[Outcome]()
    outer, plan = trace.path, list[bool]()
    trace.memories.append(memory)
    try:
        while True:
            trace.path = path = Path(outer, plan)
            try:
                result, error = action(), None
            except Exception as raised:
                result, error = None, raised
            contents = memory.now() if path.taken else []
            found.append(Outcome(list(path.taken.items()), result, error, contents))
            if (following := path.next_plan()) is None:
                return found
            # The result may be, or hold, something that is about to be restored.
            found[-1] = found[-1]._replace(result=_detached(result))
            plan, trace.passes = following, trace.passes + 1
            if len(found) >= MOST_PATHS or trace.passes > MOST_PASSES:
                raise Untraceable("it has too many branches")
            memory.restore(memory.contents)
    finally:
        trace.path = outer
        trace.memories.pop()


def _detached(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_detached, value))
    return value.copy() if isinstance(value, np.ndarray | dict) else value


def both_ways(action: Callable[[], Any], uses: Iterable[Any] = ()) -> Any:
    """Do the action as if along all its paths at once. It can reach its closure and `uses`."""
    memory = Memory([action, *uses, *current.get().lasting])
    found = outcomes(action, memory)
    if len(found) == 1:
        if found[0].error:
            raise found[0].error
        return found[0].result
    with contextlib.suppress(Unlike):
        if any(one.error for one in found):
            raise Unlike
        result = folded([(one.decisions, one.result) for one in found])
        # A container that a later path met first was, on the earlier ones, as it began.
        leaves = [(o.decisions, o.contents + memory.contents[len(o.contents) :]) for o in found]
        memory.restore(folded(leaves))
        return result
    # The code around this has to take the paths one at a time.
    memory.restore(memory.contents)
    return action()


def merging(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, run both ways in each call."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return both_ways(lambda: function(*args, **kwargs), [function, args, kwargs])

    return call
