"""Compiler pipelines, built on numba's private classes. `jit` does without them if they fail."""

import functools
import logging
import sys
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from omnisa.util.errors import log


@functools.cache
def _announce() -> None:
    interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    level = logging.WARNING if interactive else logging.INFO
    log.log(level, "The solver is compiling, once. That takes 10 to 20 seconds.")


class Announced(Compiler):
    """The usual pipeline, with a notice for the user who waits."""

    def __init__(self, *given: Any) -> None:
        _announce()
        super().__init__(*given)


class _ForCallers(JITCodeLibrary):
    """A code library that is neither optimised nor turned into machine code, but only linked."""

    _whole: Any = None

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        self._whole = self._final_module.clone()
        for kept, unused in zip(self._whole.functions, self._final_module.functions, strict=True):
            if not kept.is_declaration:
                kept.linkage, unused.linkage = "linkonce_odr", "available_externally"

    def _get_module_for_linking(self) -> Any:
        return super()._get_module_for_linking() if self._whole is None else self._whole


class WithinCallers(Compiler):
    """The pipeline for a function that is optimised only as a part of its callers.

    Left alone, numba would optimise each function and make machine code of it, and do so again in
    each caller, and in each of theirs. That would double the wait.
    """

    def __init__(self, typing: Any, target: Any, _: Any, *more: Any) -> None:
        super().__init__(typing, target, _ForCallers(target.codegen(), "inner"), *more)
