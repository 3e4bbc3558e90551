"""The external functions that a kernel may call. An unresolved one would end the process."""

import ctypes
import functools
import sys

import llvmlite.binding as llvm

FROM_C = ("sin", "cos", "pow", "atan", "erf", "floor", "fma", "sqrt", "memcpy", "memset")
STACK_PROBE = "__chkstk"  # on Windows, called by a function that needs over 4 kB of stack


def on_windows() -> dict[str, str]:
    """The library that holds each function. LLVM searches only those that happen to be loaded."""
    return dict.fromkeys(FROM_C, "ucrtbase") | {STACK_PROBE: "ntdll"}


@functools.cache
def make_known() -> None:
    """Register the external functions with LLVM, where it cannot find them by itself."""
    for name, library in on_windows().items() if sys.platform == "win32" else ():
        address = ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value
        llvm.add_symbol(name, address)
