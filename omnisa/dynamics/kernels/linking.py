"""Compiling a function only as a part of its callers.

numba optimises each function and makes machine code of it, and does so again in each caller, and in
each of theirs. For the solver, that would double the wait.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForCallers(JITCodeLibrary):
    """These methods are not public. Should numba cease to call them, it compiles as usual."""

    _whole: Any = None

    def _optimize_final_module(self) -> None:
        self._whole = self._final_module.clone()
        for kept, unused in zip(self._whole.functions, self._final_module.functions, strict=True):
            if not kept.is_declaration:
                kept.linkage, unused.linkage = "linkonce_odr", "available_externally"

    def _get_module_for_linking(self) -> Any:
        return super()._get_module_for_linking() if self._whole is None else self._whole


class WithinCallers(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *more: Any) -> None:
        super().__init__(typing, target, _ForCallers(target.codegen(), "inner"), *more)
