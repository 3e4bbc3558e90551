"""Running code along each of its paths, and merging the results and the side effects."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from omnisa.models.python.tracing.arrays import entrywise, has_tracers
from omnisa.models.python.tracing.paths import BranchPath, Untraceable, current
from omnisa.models.python.tracing.snapshot import UNBOUND, Snapshot
from omnisa.models.python.tracing.tracers import SCALARS, Tracer, choose

MAX_PATHS = 256  # through one piece of code
MAX_PASSES = 20_000  # in one whole trace; reaching this takes about a second
MAX_MERGED_SIZE = 64  # longer numeric tables are better used one path at a time than merged


class PathResult(NamedTuple):
    """The outcome of one path through some code."""

    decisions: list[tuple[Expr, bool]]
    result: Any
    error: Exception | None
    contents: list[Any]  # of the snapshot's containers, at the end of the path


class Unmergeable(Exception):
    """Two paths leave values that no expression can choose between, such as two strings."""


def _merge_arrays(test: Tracer, a: np.ndarray, b: np.ndarray) -> Any:
    if a.shape == b.shape and a.dtype == b.dtype and a.tobytes() == b.tobytes():
        return a
    if a.shape != b.shape or not a.dtype == b.dtype == object:
        raise Unmergeable
    if a.size > MAX_MERGED_SIZE and not has_tracers([a, b]):
        raise Unmergeable
    return entrywise(functools.partial(merge, test), a, b)


def merge(test: Tracer, a: Any, b: Any) -> Any:
    """`a if test else b`. A value that only one path has set is assumed to be read only there."""
    if a is b or b is UNBOUND:
        return a
    if a is UNBOUND:
        return b
    if isinstance(a, SCALARS) and isinstance(b, SCALARS):
        return choose(test, a, b)
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return _merge_arrays(test, a, b)
    if type(a) is type(b) is dict:
        return {key: merge(test, a.get(key, UNBOUND), b.get(key, UNBOUND)) for key in a | b}
    if type(a) is type(b) and type(a) in (list, tuple) and len(a) == len(b):
        return type(a)(merge(test, x, y) for x, y in zip(a, b, strict=True))
    if type(a) is type(b) is str and a == b:
        return a
    raise Unmergeable


def merge_paths(leaves: Sequence[tuple[list[tuple[Expr, bool]], Any]], depth: int = 0) -> Any:
    """Merge the values at the ends of paths whose first `depth` decisions are the same."""
    if len(leaves) == 1:
        return leaves[0][1]
    sides = [[leaf for leaf in leaves if leaf[0][depth][1] == side] for side in (True, False)]
    values = [merge_paths(side, depth + 1) for side in sides if side]
    return merge(Tracer(leaves[0][0][depth][0]), *values) if all(sides) else values[0]


def run_all_paths(action: Callable[[], Any], snapshot: Snapshot) -> list[PathResult]:
    """Run `action` once for each path. Its side effects are left as on the last path."""
    trace, found = current.get(), list[PathResult]()
    outer, plan = trace.path, list[bool]()
    trace.snapshots.append(snapshot)
    try:
        while True:
            trace.path = path = BranchPath(outer, plan)
            try:
                result, error = action(), None
            except Exception as raised:
                result, error = None, raised
            contents = snapshot.current_contents() if path.taken else []
            found.append(PathResult(list(path.taken.items()), result, error, contents))
            if (following := path.next_plan()) is None:
                return found
            # The result may be, or hold, something that is about to be restored.
            found[-1] = found[-1]._replace(result=_detached(result))
            plan, trace.passes = following, trace.passes + 1
            if len(found) >= MAX_PATHS or trace.passes > MAX_PASSES:
                raise Untraceable("it has too many branches")
            snapshot.restore(snapshot.contents)
    finally:
        trace.path = outer
        trace.snapshots.pop()


def _detached(value: Any) -> Any:
    """A copy of a value that restoring a snapshot cannot change."""
    if type(value) in (list, tuple):
        return type(value)(map(_detached, value))
    return value.copy() if isinstance(value, np.ndarray | dict) else value


def run_and_merge(action: Callable[[], Any], uses: Iterable[Any] = ()) -> Any:
    """Run `action` as if along all its paths at once. It may change its closure and `uses`."""
    snapshot = Snapshot([action, *uses, *current.get().persistent])
    found = run_all_paths(action, snapshot)
    if len(found) == 1:
        if found[0].error:
            raise found[0].error
        return found[0].result
    with contextlib.suppress(Unmergeable):
        if any(one.error for one in found):
            raise Unmergeable
        result = merge_paths([(one.decisions, one.result) for one in found])
        # A container first met on a later path kept its initial contents on the earlier ones.
        leaves = [(o.decisions, o.contents + snapshot.contents[len(o.contents) :]) for o in found]
        snapshot.restore(merge_paths(leaves))
        return result
    # The paths cannot be merged here, so the enclosing code must take them one at a time.
    snapshot.restore(snapshot.contents)
    return action()


def merging(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that each call runs all its paths and merges them."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return run_and_merge(lambda: function(*args, **kwargs), [function, args, kwargs])

    return call
