"""Users' Python functions: their names, their code objects, and their inputs when they fail."""

import contextlib
import functools
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from omnisa.util import crash_log
from omnisa.util.arrays import Floats
from omnisa.util.errors import CALLED_WITH, RunError, in_users_code
from omnisa.util.failures import Failure

Function = Callable[..., Any]
_ON_ERROR_HINT = 'To count such runs as failed and go on, give the model on_error = "count".'


def name_of(function: Function) -> str:
    function = function.func if isinstance(function, functools.partial) else function
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    """A code object, and those of all the functions nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_in(constant)


def failure(error: BaseException) -> str:
    """The reason for a run that raised `error`. It omits the message, which would differ by run."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = f"line {frame.lineno} of {Path(frame.filename).name}"
    return Failure.FAILED.because(f"{type(error).__name__} in {place}")


def _rows_or_extremes(values: Floats) -> list[list[float]]:
    rows = np.atleast_2d(values)
    return (rows if len(rows) <= 2 else np.array([rows.min(axis=0), rows.max(axis=0)])).tolist()


@contextlib.contextmanager
def reporting_inputs(names: Sequence[str], values: Floats) -> Iterator[None]:
    """Attach the inputs, of one run or of many, to any exception or crash in the user's code."""
    if log := crash_log.current():
        log.begin(names, _rows_or_extremes(values))
    try:
        yield
    except SystemExit as error:
        given = crash_log.in_words(names, _rows_or_extremes(values))
        raise RunError(
            f"the model's code called sys.exit({error.code!r}), with {given}. Let it raise an "
            "exception or return NaN there."
        ) from None
    except Exception as error:
        if not in_users_code(error):
            error.add_note(f"{CALLED_WITH} {crash_log.in_words(names, _rows_or_extremes(values))}")
            error.add_note(_ON_ERROR_HINT)
        raise
    finally:
        if log:
            log.end()
